format_version: 1
cender_version: 0.7.0
seeds: [0]
quick: false
machine: 1 core of AMD EPYC, no GPU
missing: []
data: [camera/pairs_high_snr.tif, camera/pairs_low_snr.tif, camera/ventralcord_low_snr.tif]
data_digest: 1372716b228c1c43
