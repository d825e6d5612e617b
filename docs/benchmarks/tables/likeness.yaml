format_version: 1
cender_version: 0.6.0
seeds: [0]
quick: false
machine: 2 cores of AMD EPYC, no GPU, busy with other work
missing: []
data: [restrained-head/volumes.tif, moving-worm/volumes.tif, moving-worm/labels.csv,
  camera/pairs_high_snr.tif, sweep/planes.tif]
data_digest: 7c79f6a2d3b54f0a
