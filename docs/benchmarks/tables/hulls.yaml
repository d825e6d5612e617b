format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [posture/frames.tif, posture/centrelines.csv]
data_digest: 2118eff09b285f2e
