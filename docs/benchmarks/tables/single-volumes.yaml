format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [restrained-head/volumes.tif, sweep/planes.tif]
data_digest: a39fd0433ef7c3be
