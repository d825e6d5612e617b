format_version: 1
cender_version: 0.7.0
seeds: [0, 1, 2]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [nerve/points.csv]
data_digest: 44b3bf07930231f7
