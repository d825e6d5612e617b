# Wu et al. 2022, Table 2: the detector, with anchors of 9 pixels.
preset: paper
training:
  volumes: 50 # 30 to train, and 20 to choose the best epoch
  validation: 0.4
  recognizer: false
