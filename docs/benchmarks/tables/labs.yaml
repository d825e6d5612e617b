format_version: 1
cender_version: 0.5.0 or earlier
seeds: [0]
quick: false
machine: 2 cores of AMD EPYC, no GPU
missing: []
data: []
data_digest: null
note: Copied from the manual of 0.5.0, to the digits that it gave
