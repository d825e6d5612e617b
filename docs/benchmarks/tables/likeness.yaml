format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [restrained-head/volumes.tif, moving-worm/volumes.tif, moving-worm/labels.csv,
  camera/pairs_high_snr.tif, sweep/planes.tif]
data_digest: 7c79f6a2d3b54f0a
