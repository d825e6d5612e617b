format_version: 1
cender_version: 0.1.0
command: run
inputs: {input: an array}
recording:
  shape: [6, 2, 7, 50, 110]
  voxel_size: [0.3, 0.3, 1.5]
model:
  detector:
    from: model
    sha256: 427d6e769886f7588943895ca1fb7253dfe949dca8a093d6a4e9dba7e8db3c31
    settings:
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
      threshold: 0.2
      max_overlap: 0.3
  recognizer:
    from: model
    sha256: 4ce9f78d11d6120be723ef024c92e1c9fcb6f91ff46dc9dc497f3a27954ffa01
    settings:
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
  animal: {sha256: f995f0d3a1206ae4a177970b1b0e7705131d7f4c3c011913f1447d6a25ccd970}
ids_from: model
config:
  preset: default
  voxel_size: [0.3, 0.3, 1.5]
  axes: null
  channels: {reference: 0, activity: 1}
  device: auto
  seed: 0
  batch_size: 4
  overwrite: false
  progress: false
  head: {dilation: 11.1, erosion: 7.5, compress: true, join: 15.0, margin: 5.0}
  detector:
    network: compact
    width: 32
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
      batch_size: 128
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
    width: 320
    frame: midline
    density_from: centres
    k: 4
    q: 10
    grids: [5.0, 11.0]
    d: 64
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
    training: {pretrained: true, m1: 1.05, m2: 0.0, m3: 0.05, epochs: 2, batch_size: 256,
      learning_rate: 0.001, anneal: true, copies: 400, min_presence: 0.0}
  traces: {radius: 1.2, baseline_percentile: 20.0, use_filled: false, transform: null}
job: c6c76e581c8028b15e673314bb6633cfef4300a0e9357e2ec727d571ba8d15da
files: {axes.csv: 96f390f4861ad51b40284bed063c3ebf9737bae37ead739d0d4dd11bcf7b0bca,
  filled.csv: cc300f01e583e33a4b6a5fabdd5a0aae062276e38c40fd9f139ba277096c87e3, intensities.csv: 89941641467c9c66165b3e0bde7c67de38e42295e94228d5b0649f712666585f,
  neurons.csv: d15bc6fd3e6c6b51bf5e0abdafbad217328c6639a8b7db6fa95db7d5b58c0b1a, overlay.png: 7629c38295858f301c9bdbe1dd743ffd3f17bb66c133957d2e9d072f2c22881a,
  regions.csv: 999f138c4e0e315d811428c64bb75777593cad3dbe156b238661c9a6482c7232, report.html: c9a0ec491c47d33982f69dd34847d10ca36c7e570f5b304f28035514ca90610e,
  to_label.csv: 6c46065cd9f73ed3eeab493589dabe3d5e9efa4c8942969d0513bdc4e46582d6,
  traces.csv: c1d6d617f28723ec3c8d612d2f5e47a1280f7fb5afef54dfdd852a4779b42eee, volumes.csv: dd4ade36a1cb982d0aece3ea4415eab6215c6103e5ded372a5731bb1fa07d2c9}
