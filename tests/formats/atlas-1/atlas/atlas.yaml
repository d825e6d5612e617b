format_version: 1
cender_version: 0.4.0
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
job: 22d9926358fd29e9af165059e740b6684085e5f304a89afe184c3ec089a32f43
files: {atlas.csv: d20f9094563e34fa55057bf4fe0d4098c25573f20ba0171aea8d385e96f0370a,
  atlas.npz: ea6702b0f16301f42a7b728c9be50bd0efb34717da781c027de1325bab3f93d4}
