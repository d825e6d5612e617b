# Wu et al. 2022, Tables 4 and S1: the recognizer on 80 volumes of NeRVE.
defaults:
  - recognizer_nerve_130
training:
  volumes: 100 # 80 to train, and 20 to choose the best epoch
  validation: 0.2
