# Wu et al. 2022, Table 4: the recognizer on 130 volumes of their worm C1.
preset: paper
training:
  volumes: 150 # 130 to train, and 20 to choose the best epoch
  validation: 0.1333
  detector: false
