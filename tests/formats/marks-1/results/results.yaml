format_version: 1
cender_version: 0.6.0
command: run
inputs: {input: an array, neurons: a table, labels: a table}
recording:
  shape: [6, 2, 7, 50, 110]
  voxel_size: [0.3, 0.3, 1.5]
model: {}
ids_from: recording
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
  device: cpu
  seed: 0
  batch_size: 4
  chunk_size: 50
  cluster: {workers: null, address: null}
  overwrite: false
  progress: true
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
    name: mixture
    anchors: true
    min_confidence: 0.0
    fill: false
    suggestions: 0
    pixel: 1.0
    background_width: 8.0
    iterations: 2
    stiffness: 0.1
    alignment: {enabled: true, max_shift: 12.0, min_correlation: 0.3, min_nuclei: 2}
    local_shift: 4.0
    tether: 0.05
    steadiness: 0.3
    recall: 0.3
  traces: {method: fit, aperture: sphere, radius: 2.0, transform: auto, beads: null,
    min_confidence: 0.5, saturation: auto, use_filled: false, motion: ratio, bleaching: null,
    baseline_percentile: 20.0}
job: eed66bd827ad373fcd3ba4343c61483ea2c1446c0cf879a23ec8e0cc1f46d541
files: {calibration.csv: f67bdce09080dd30617bbbba0f7a23202816f66905750d191cc67819352577aa,
  intensities.csv: fd1d034a110bfebc41252db86781da48e6d5803fbcd9f784345c0fecb4000850,
  marks_used.csv: 47b6b5cf4c747c48b1374c039a74805b06a011673e015713b935dcf02ff0e059,
  neurons.csv: a3f284be1a33c2f7a69ce6773928256d17d6719185e015d5aa56f8f0a944c0b0, overlay.png: 49e5c7ecf732c0bba1806578811983ab25d7977e3b18533afd1ef524ee360bfe,
  report.html: 2a714cb3dc74bd02e99e6bcf12dbfc613b40cd4ee341788d1178012fc41867a0, to_label.csv: 18d0101be0c23248f0ea16cee9d209a42b43171d88da35a13f0c90ae45da593d,
  traces.csv: 9fa5f28a6da80abf2490602b6d455d06ebcb6a42b5e0457df3ab0521157c1b46, volumes.csv: 5b95c9b24b59ea1805e265ec9e2546264c4039eff610d586b82b3330832e95c3}
