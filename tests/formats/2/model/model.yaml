format_version: 2
cender_version: 0.2.0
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
  head: {method: nuclei, region: null, gap: 15.0, join: 15.0, margin: 5.0, dilation: 11.1,
    erosion: 7.5, compress: true}
  detector:
    name: dense
    channels: 4
    threshold: null
    precision: auto
    training: {pretrained: false, labels: auto, epochs: 6, steps: 120, patches: 6,
      rate: 0.02}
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
  design: {name: dense, channels: 4}
  threshold: 0.4
  validation: {f1_centres: 1.0}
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
job: 1891aba2b4bd02fe22215e0924d794c0c853cf1d422a93cde12a097dd42730d7
files: {animal.pt: 73faf8cd87f99973316009401588f50dcd6e035772d820bf1ffc2ebbad78f069,
  detector.pt: fa73c1b6829be19cbacf55a2fbe621df6da3eb6ff2d1bfdb6519a809e0c68d8f, recognizer.pt: 4f05b864df1fb93a3d8207e12936684c41ca3f3f7162924a3ce43013aca17fb5}
