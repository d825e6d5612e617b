format_version: 1
cender_version: 0.6.0
seeds: [0]
quick: false
machine: 2 cores of AMD EPYC, no GPU, busy with other work
missing: []
data: [neuropal/heads.csv]
data_digest: d65048005419a563
