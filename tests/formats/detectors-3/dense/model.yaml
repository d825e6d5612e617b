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
    name: dense
    channels: 4
    threshold: null
    precision: auto
    training: {pretrained: true, labels: auto, epochs: 1, steps: 250, patches: 2,
      rate: 0.01}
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
  design: {name: dense, channels: 4}
  threshold: 0.5
  validation: {f1_centres: 1.0, f1_held_out: 1.0, f1_held_out_shipped: 1.0}
job: 230df23d7dd7f1aa8a2d5270ef4ab8d49bb14cac9cb600eeafd170dd0ff67a51
files: {detector.pt: f627bf85f4f74e08a68e2fdc5cd2c6e030246d6278d54e1ffa605cc82e3621d8}
