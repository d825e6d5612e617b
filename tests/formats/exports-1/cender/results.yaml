format_version: 1
cender_version: 0.6.0
command: export format=cender
inputs: {input: results, traces: results/traces.csv, intensities: results/intensities.csv,
  names: a table}
config:
  format: [cender]
  mask_radius: 1.5
  nwb: {start_time: '2024-05-17T14:30:00+02:00', rate: null, subject_id: null, age: null,
    sex: null, species: Caenorhabditis elegans, strain: null, indicator: null, description: null,
    experimenter: null, institution: null, every_volume: true}
  preset: default
  voxel_size: [0.5, 0.5, 1.5]
  axes: null
  rate: 2.0
  channels: {reference: 0, activity: 1}
  reading: {slices: null, channels: null, dataset: null, channel_files: null, join: false,
    any_names: false, volumes: null, drop_first: 0, drop_last: 0, reversed: none}
  table: {units: null, first_index: null, axes: null, label_values: auto, checked_only: false,
    heads: null}
  device: auto
  seed: 0
  overwrite: false
  progress: true
recording:
  shape: [3, 2, 4, 12, 24]
  voxel_size: [0.5, 0.5, 1.5]
  rate: 2.0
job: a8d5eea91fe3408670ac4be46de2274982c3aeca890bad0bfc86f387a908ee4f
files: {001.json: aa010cadef19f33211dcba944015a92ce340cc4f2e2873d9e26471d2b794e387,
  002.json: bf1d47ed1fda1a7727ba573126573c5a2c34acad64cffd92af7847c91b7f0ab0, 003.json: 6e47830e3393c4cc2dfcbff635cb37273fb39bebcf2fea61f54ee81774a02b19}
