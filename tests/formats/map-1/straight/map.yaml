format_version: 1
cender_version: 0.6.0
command: unbend
inputs: {input: an array, centrelines: a table, pairs: a table}
recording:
  shape: [1, 2, 7, 50, 110]
  voxel_size: [0.3, 0.3, 1.5]
  rate: 1.0
config:
  preset: default
  voxel_size: [0.3, 0.3, 1.5]
  axes: null
  rate: 1.0
  channels: {reference: 0, activity: 1}
  reading: {slices: null, channels: null, dataset: null, channel_files: null, join: false,
    any_names: false, volumes: null, drop_first: 0, drop_last: 0, reversed: none}
  device: auto
  seed: 0
  overwrite: false
  progress: true
  unbend: {frame_rate: 10.0, scan_share: 1.0, flashes: false, delay: 0.0, longest_gap: 0.5,
    span: null, width: 24.0, shear: true, drift: false}
cameras:
  map:
  - [1.5543122344752192e-15, 1.9999999999999993, -100.00000000000004]
  - [2.000000000000002, -2.220446049250313e-16, -100.00000000000011]
  median_error: 1.4210854715202004e-14
clock: {delay: 0.0, speed: 1.0, flashes: 0}
blank: []
straight:
  shape: [1, 2, 7, 81, 177]
  offset: 0.0
  gain: 29.82235894840493
job: 89bd4d285d214ae1bfb6c8dd45207b0acc77b8abc942da4c421821dfbfc7ab10
files: {map.npz: 509c93d222908c3ae080bd88f7b7a9b142b1a21d2dd7c9e9c910bc93ab851903,
  recording.tif: e4a20d5f7ecf9d364df3f38a21add05a22cd705dd02bb7af350c4312e5de89c9}
