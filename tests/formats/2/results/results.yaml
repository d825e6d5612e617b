format_version: 1
cender_version: 0.2.0
command: run
inputs: {input: an array}
recording:
  shape: [6, 2, 7, 50, 110]
  voxel_size: [0.3, 0.3, 1.5]
model:
  detector:
    from: model
    sha256: 50b3a07547f02ef2bfeea8701d0a5da06d3b452b4e2692081425afae3232dc78
    settings: {name: dense, channels: 4, threshold: 0.4, precision: auto}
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
  animal: {sha256: 656dc8a9bdb0c4aa447e99aa540f2cb5c73fa649f03348508011f76d4422294c}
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
  head: {method: nuclei, region: null, gap: 15.0, join: 15.0, margin: 5.0, dilation: 11.1,
    erosion: 7.5, compress: true}
  detector:
    name: dense
    channels: 32
    threshold: null
    precision: auto
    training: {pretrained: true, labels: auto, epochs: 8, steps: 40, patches: 6, rate: 0.0003}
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
job: eca62d9c19961ec685ccc4df46685f30ed448355e4ffc597810007d1b598973c
files: {axes.csv: 96f390f4861ad51b40284bed063c3ebf9737bae37ead739d0d4dd11bcf7b0bca,
  filled.csv: cc300f01e583e33a4b6a5fabdd5a0aae062276e38c40fd9f139ba277096c87e3, intensities.csv: 6dab2a9f2fe730be4bd84d50dadcaf33ca4b02cd32aa3c3ffa26b178b18a213f,
  neurons.csv: 00133964b9cd7195071702c5fd31eacec0b7b3dddb6893ace3a4f43c683df967, overlay.png: 069adf3576ba4224787f68c2fbdb8b9beedcf19c543383537e03da4e4c5a89ee,
  regions.csv: 1932344ec599adaf4afc1825e1901f0b820fe56868e587fd3401b07bfce195a2, report.html: c625c7904015669d6f99a569f16e84fc151dc4027bf147c0bf2b46dac18d0aa5,
  to_label.csv: beaaadacd069d368280786299abd9db068d5b9430ae63f390f500778db147b17,
  traces.csv: c04d4c171ef7a94a53883abe3524a8f5cb73a5d7b9f881204f1c39fa7270cbff, volumes.csv: c4dd293bb9f8f01a64ab9bdd39b59f3fcb249e098a3da576e829a71080ef95ac}
