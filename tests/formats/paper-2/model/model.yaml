format_version: 2
cender_version: 0.6.0
command: train
inputs: {input: labels.csv}
preset: paper
volumes:
  training: [0, 1, 2, 4, 5]
  validation: [3]
config:
  preset: paper
  voxel_size: null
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
  overwrite: false
  progress: false
  head: {method: blob, region: null, gap: 15.0, join: 0.0, margin: 0.0, dilation: 11.1,
    erosion: 7.5, compress: false}
  detector:
    network: paper
    width: 32
    pixel: 0.3
    scaling: zscore
    peaks: {of: intensity, smoothing: 0.12, level: 1.8, most_per_slice: 500}
    anchors: [2.7]
    field_pixels: 41
    fields:
    - width: 4.5
      depths: [0.0]
      relative: false
    - width: 9.3
      depths: [0.0]
      relative: false
    - width: 12.3
      depths: [0.0]
      relative: false
    - width: 24.3
      depths: [0.0]
      relative: false
    name: multifield
    threshold: 0.4
    max_overlap: 0.2
    training:
      epochs: 205
      batch_size: 256
      learning_rate: 0.05
      momentum: 0.0
      weight_decay: 0.0
      first_period: 5
      period_multiplier: 100
      positive_iou: 0.2
      score_target: iou
      box_loss: l2
      box_weight: 0.4
      nucleus_size: [2.7, 4.6]
  merge: {min_iou: 0.05, split: true, depth_agreement: null, min_depth: null, max_depth: null}
  tracker:
    network: paper
    width: 16
    frame: image_axes
    density_from: regions
    knn_from: centres
    k: 4
    q: 3
    grids: []
    d: 8
    s: 32.0
    name: cender
    anchors: true
    min_confidence: 0.0
    fill: false
    suggestions: 10
    ids_from: auto
    other_ids: false
    assignment: cosine
    template: null
    adapt: true
    discover: true
    time: true
    training: {pretrained: true, m1: 1.05, m2: 0.0, m3: 0.05, epochs: 300, batch_size: 256,
      learning_rate: 0.001, anneal: false, copies: 0, min_presence: 0.0}
  training: {volumes: null, validation: 0.15, detector: true, recognizer: true}
  wandb: {mode: disabled, project: cender, group: null}
recognizer:
  design:
    network: paper
    width: 16
    frame: neuron_axes
    density_from: centres
    k: 4
    q: 3
    grids: []
    d: 8
    s: 32.0
  ids: [0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 130]
  validation: {top1: 0.5714}
job: c2e8958e880c9435531fc82bdfb5ddb2ef699132112dd482d3b768d3609842d4
files: {recognizer.pt: 24407de5f3cce7b47f55fcb3dcd1f25a4f78e1ec70d256942b1ed523da4fece2}
