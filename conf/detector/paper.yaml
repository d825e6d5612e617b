# The multi-field detector as published, which preset=paper uses.
defaults:
  - multifield
  - _self_

threshold: 0.4
max_overlap: 0.2
network: paper
pixel: 0.3
slab: null
scaling: zscore
peaks: {of: intensity, smoothing: 0.12, level: 1.8}
field_pixels: 41
fields:
  - {width: 4.5, depths: [0.0], relative: false}
  - {width: 9.3, depths: [0.0], relative: false}
  - {width: 12.3, depths: [0.0], relative: false}
  - {width: 24.3, depths: [0.0], relative: false}
training:
  pretrained: false
  labels: all
  epochs: 205
  batch_size: 256
  learning_rate: 0.05
  momentum: 0.0
  weight_decay: 0.0
  period_multiplier: 100
  positive_iou: 0.2
  score_target: iou
  box_loss: l2
  box_weight: 0.4
  nucleus_size: [2.7, 4.6]
