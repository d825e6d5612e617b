format_version: 1
cender_version: 0.1.0
command: train
inputs: {input: an array, labels: labels.csv}
recording:
  shape: [6, 2, 7, 50, 110]
  voxel_size: [0.3, 0.3, 1.5]
preset: default
volumes:
  training: [0, 1, 2, 4, 5]
  validation: [3]
config:
  preset: default
  voxel_size: [0.3, 0.3, 1.5]
  axes: null
  channels: {reference: 0, activity: 1}
  device: auto
  seed: 0
  overwrite: false
  progress: false
  head: {dilation: 11.1, erosion: 7.5, compress: true, join: 15.0, margin: 5.0}
  detector:
    network: compact
    width: 2
    pixel: 0.3
    scaling: background
    peaks: {of: curvature, smoothing: 0.48, level: 3.5, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 15
    fields:
    - width: 4.5
      depths: [-3.0, -1.5, 0.0, 1.5, 3.0]
      relative: true
    - width: 8.7
      depths: [-1.5, 0.0, 1.5]
      relative: true
    - width: 25.5
      depths: [0.0]
      relative: false
    name: multifield
    threshold: null
    max_overlap: 0.3
    training:
      epochs: 35
      batch_size: 16
      learning_rate: 0.05
      momentum: 0.9
      weight_decay: 0.0002
      first_period: 5
      period_multiplier: 6
      positive_iou: 0.25
      score_target: binary
      box_loss: smooth_l1
      box_weight: 0.5
      nucleus_size: [2.7, 4.6]
  merge: {min_iou: 0.05, split: true, depth_agreement: 1.5, min_depth: null, max_depth: null}
  tracker:
    network: compact
    width: 16
    frame: midline
    density_from: centres
    k: 2
    q: 2
    grids: []
    d: 8
    s: 24.0
    name: cender
    ids_from: auto
    anchors: true
    min_confidence: 0.1
    other_ids: false
    fill: true
    suggestions: 10
    assignment: shape
    template: null
    adapt: true
    discover: true
    time: true
    training: {pretrained: true, m1: 1.05, m2: 0.0, m3: 0.05, epochs: 20, batch_size: 256,
      learning_rate: 0.01, anneal: true, copies: 400, min_presence: 0.0}
  training: {volumes: null, validation: 0.15, detector: true, recognizer: true}
  wandb: {mode: disabled, project: cender}
detector:
  design:
    network: compact
    width: 2
    pixel: 0.3
    scaling: background
    peaks: {of: curvature, smoothing: 0.48, level: 3.5, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 15
    fields:
    - width: 4.5
      depths: [-3.0, -1.5, 0.0, 1.5, 3.0]
      relative: true
    - width: 8.7
      depths: [-1.5, 0.0, 1.5]
      relative: true
    - width: 25.5
      depths: [0.0]
      relative: false
  threshold: 0.2
  validation: {f1_2d: 0.8989}
recognizer:
  design:
    network: compact
    width: 16
    frame: midline
    density_from: centres
    k: 2
    q: 2
    grids: []
    d: 8
    s: 24.0
  ids: [0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 130]
  validation: {top1: 1.0}
animal: {identities: 14, volumes: 6}
job: a3a09f013559afb5e0f7edf873c4bf6895a0c785bcfeb069a834e616be2ba540
files: {animal.pt: 9378d66fcf88fe0b885d1fa2ae8a669cbd2501135a353a7427b63c90a28a742e,
  detector.pt: f228eb6b0111e5bbaf70007b3ade6eb1f41922dc3ce2fc0b463d0373e3bc9568, recognizer.pt: 4f05b864df1fb93a3d8207e12936684c41ca3f3f7162924a3ce43013aca17fb5}
