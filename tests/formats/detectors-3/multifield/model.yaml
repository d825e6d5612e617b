format_version: 3
cender_version: 0.6.0
command: train
inputs: {input: an array, labels: a table}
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
  rate: null
  channels: {reference: 0, activity: 1}
  reading: {slices: null, channels: null, dataset: null, channel_files: null, join: false,
    any_names: false, volumes: null, drop_first: 0, drop_last: 0, reversed: none}
  table: {units: null, first_index: null, axes: null, label_values: auto, checked_only: false,
    heads: null}
  device: auto
  seed: 0
  ddp: {processes: 1}
  overwrite: true
  progress: true
  head: {method: nuclei, region: null, gap: 15.0, join: 15.0, margin: 5.0, dilation: 11.1,
    erosion: 7.5, compress: true}
  detector:
    network: compact
    width: 4
    pixel: 0.4
    slab: 1.6
    scaling: background
    peaks: {of: curvature, smoothing: 0.48, level: 3.5, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 15
    fields:
    - width: 6.0
      depths: [-3.0, -1.5, 0.0, 1.5, 3.0]
      relative: true
    - width: 11.6
      depths: [-3.0, 0.0, 3.0]
      relative: true
    - width: 34.0
      depths: [0.0]
      relative: false
    name: multifield
    threshold: null
    max_overlap: 0.3
    precision: auto
    training: {pretrained: true, labels: auto, epochs: 35, batch_size: 128, learning_rate: null,
      momentum: 0.9, weight_decay: 0.0002, first_period: 5, period_multiplier: 6,
      positive_iou: 0.25, score_target: binary, box_loss: smooth_l1, box_weight: 0.5,
      nucleus_size: null}
  merge: {min_iou: 0.05, split: true, depth_agreement: 1.5, min_depth: null, max_depth: null}
  tracker:
    network: compact
    width: 320
    frame: midline
    density_from: centres
    knn_from: centres
    density_layout: paper
    scale_features: false
    k: 4
    q: 10
    grids: [5.0, 11.0]
    d: 64
    s: 24.0
    name: cender
    anchors: true
    min_confidence: 0.1
    fill: true
    suggestions: 10
    ids_from: auto
    other_ids: auto
    assignment: shape
    template: null
    adapt: true
    discover: true
    time: true
    training: {pretrained: true, m1: 1.05, m2: 0.0, m3: 0.05, epochs: 2, batch_size: 256,
      learning_rate: 0.001, anneal: true, copies: 400, min_presence: 0.0}
  training: {volumes: null, validation: 0.15, detector: true, recognizer: true}
  wandb: {mode: disabled, project: cender, group: null}
detector:
  design:
    network: compact
    width: 4
    pixel: 0.4
    slab: 1.6
    scaling: background
    peaks: {of: curvature, smoothing: 0.48, level: 3.5, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 15
    fields:
    - width: 6.0
      depths: [-3.0, -1.5, 0.0, 1.5, 3.0]
      relative: true
    - width: 11.6
      depths: [-3.0, 0.0, 3.0]
      relative: true
    - width: 34.0
      depths: [0.0]
      relative: false
  threshold: 0.5
  validation: {f1_2d: 1.0, f1_held_out: 1.0, f1_held_out_shipped: 1.0}
job: ba5d5c085cbaf508ffc334b9f656a0d3ec049f15c6513de98a5c37558e884dc8
files: {detector.pt: 304a70f672acaac4c927f756dc0aba98b04da6a5c39a08af8c8d29171c1248df}
