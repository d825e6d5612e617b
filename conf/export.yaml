# @package _global_
format: nwb # or zephir, cender, matlab, labels; give several as [nwb,matlab]
mask_radius: 1.5 # radius drawn around a neuron that has no boxes, for format=labels and cender
nwb: # metadata for format=nwb; anything that you leave out is marked as unknown
  start_time: null # when the recording began, such as 2024-05-17T14:30+02:00
  rate: null # volumes per second; null takes it from the recording
  subject_id: null # your name for the animal
  age: null # an ISO 8601 duration, such as P3D or PT60H
  sex: null # XX (hermaphrodite) or XO (male)
  species: Caenorhabditis elegans
  strain: null
  indicator: null # such as GCaMP6s
  description: null # free text about the experiment
  experimenter: null
  institution: null
  # store masks for every volume; false stores only the first, so the file opens faster
  every_volume: true
