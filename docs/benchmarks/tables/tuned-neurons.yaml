format_version: 1
cender_version: 0.6.0
seeds: [0]
quick: false
machine: 2 cores of AMD EPYC, no GPU, busy with other work
missing: []
data: [behaviour/*-traces.csv]
data_digest: e0a1a91becc96e05
