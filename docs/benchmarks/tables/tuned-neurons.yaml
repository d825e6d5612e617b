format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [behaviour/*-traces.csv]
data_digest: e0a1a91becc96e05
