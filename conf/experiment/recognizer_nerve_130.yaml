# Wu et al. 2022, Tables 4 and S1: the recognizer on 130 volumes of NeRVE.
preset: paper
training:
  volumes: 150 # 130 to train, and 20 to choose the best epoch
  validation: 0.1333
  detector: false
tracker:
  q: 10
  training: {m3: 0.0, epochs: 150}
