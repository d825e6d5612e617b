format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [restrained-head/volumes.tif, moving-worm/volumes.tif, sweep/planes.tif, camera/*.tif]
data_digest: cf48ad61f473c9e9
