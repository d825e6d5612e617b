# Wu et al. 2022, Table 2: the detector, with anchors of 7 and 11 pixels.
defaults:
  - detector_c1
detector:
  anchors: [2.1, 3.3]
