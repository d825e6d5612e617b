format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [moving-worm/volumes.tif, moving-worm/labels.csv]
data_digest: 79bbd8563a26c934
