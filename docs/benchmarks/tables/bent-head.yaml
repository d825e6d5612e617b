format_version: 1
cender_version: 0.6.0
seeds: [0, 1]
quick: false
machine: 2 cores of AMD EPYC, no GPU
missing: []
data: [restrained-head/volumes.tif]
data_digest: b8ea54ce43ec683f
