format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [neuropal/heads.csv]
data_digest: d65048005419a563
