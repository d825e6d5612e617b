format_version: 1
cender_version: 0.5.0
command: atlas
inputs: {input: animal.csv}
animals: 1
config:
  preset: default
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
  overwrite: false
  progress: true
job: 948d7b3c0571a944f23b96c36418c23a5ecc11060cd36f07fa8a776b28d5cc2c
files: {atlas.csv: d20f9094563e34fa55057bf4fe0d4098c25573f20ba0171aea8d385e96f0370a,
  atlas.npz: ea6702b0f16301f42a7b728c9be50bd0efb34717da781c027de1325bab3f93d4}
