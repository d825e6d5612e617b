# Wu et al. 2022, Table 4: the recognizer on 30 volumes of their worm C1.
preset: paper
training:
  volumes: 50 # 30 to train, and 20 to choose the best epoch
  validation: 0.4
  detector: false
