# @package _global_
format: nwb # or zephir, cender, matlab, labels; several as [nwb,matlab]
mask_radius: 1.5 # drawn around a neuron that has no boxes, for format=labels and cender
nwb: # what is left out is marked as unknown in the file
  start_time: null # of the recording, such as 2024-05-17T14:30+02:00
  rate: null # volumes per second; null takes it from the recording
  subject_id: null
  age: null # an ISO 8601 duration, such as P3D or PT60H
  sex: null # XX (hermaphrodite) or XO (male)
  species: Caenorhabditis elegans
  strain: null
  indicator: null # such as GCaMP6s
  description: null # of the session
  experimenter: null
  institution: null
  every_volume: true # has its own table of masks; with false only the first, and pynwb opens it sooner
