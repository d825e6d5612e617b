format_version: 1
cender_version: 0.7.0
seeds: [700, 701, 702, 703, 704, 705, 706, 707, 708, 709, 710, 711, 712, 713, 714,
  715]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: []
data_digest: e3b0c44298fc1c14
