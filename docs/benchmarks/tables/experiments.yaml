format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [atlas/skuhersky-2022.csv]
data_digest: 730a92846129bd9c
