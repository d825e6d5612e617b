# @package _global_
# The method of Wu et al. 2022, its pixels turned into µm. docs/method.md says where it
# departs from the authors' program.
preset: paper

head: {compress: false, join: 0.0, margin: 0.0}

detector:
  threshold: 0.4
  max_overlap: 0.2
  network: paper
  scaling: zscore
  peaks: {of: intensity, smoothing: 0.12, level: 1.8}
  field_pixels: 41
  fields:
    - {width: 4.5, depths: [0.0], relative: false}
    - {width: 9.3, depths: [0.0], relative: false}
    - {width: 12.3, depths: [0.0], relative: false}
    - {width: 24.3, depths: [0.0], relative: false}
  training:
    epochs: 205
    batch_size: 256
    momentum: 0.0
    weight_decay: 0.0
    period_multiplier: 100
    positive_iou: 0.2
    score_target: iou
    box_loss: l2
    box_weight: 0.4

merge: {depth_agreement: null}

tracker:
  min_confidence: 0.0
  fill: false
  assignment: cosine
  network: paper
  width: 128
  frame: image_axes
  density_from: regions
  k: 25
  q: 20
  grids: []
  d: 56
  s: 32.0
  training: {epochs: 300, learning_rate: 0.001, anneal: false, copies: 0}
