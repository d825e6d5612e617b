format_version: 1
cender_version: 0.7.0
seeds: [0, 1, 2]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [second-worm/points.csv, second-worm/links.csv]
data_digest: 614d838bbffaf731
