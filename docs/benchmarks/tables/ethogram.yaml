format_version: 1
cender_version: 0.6.0
seeds: [0]
quick: false
machine: 2 cores of AMD EPYC, no GPU, busy with other work
missing: []
data: [posture/frames.tif, posture/centrelines.csv]
data_digest: 2118eff09b285f2e
