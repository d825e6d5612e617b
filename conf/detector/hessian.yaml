name: hessian # Nguyen 2017. Pairs of lengths are across, then in depth

finest_voxel: [0.3, 0.9] # finer voxels are binned to about this
median_width: 0.9 # of the denoising filter; 0 is none
background_width: 8.0 # anything wider is background
alignment:
  enabled: true # shift each slice onto the one before
  max_shift: 2.0 # between adjacent slices
  min_correlation: 0.5 # slices that are less alike are not shifted
  min_nuclei: 4 # nor those that share fewer nuclei
smoothing: [0.35, 0.4] # standard deviations
noise_level: 6.0 # foreground is this many noise deviations above the background
bright_level: 0.1 # and has this share of the bright nuclei's intensity

seed_spacing: 2.0 # of the distance transform's peaks closer than this, one is a seed
min_width: 1.0 # segments smaller than a ball this wide are noise
