name: hessian # Nguyen et al. 2017. Pairs of lengths are [across, in depth]

finest_voxel: [0.3, 0.9] # smaller voxels are binned to about this size
median_width: 0.9 # width of the median filter that removes noise; 0 turns it off
background_width: 8.0 # anything wider than this is subtracted as background
alignment:
  enabled: true # shift each slice onto the one before
  max_shift: 2.0 # largest shift between adjacent slices
  min_correlation: 0.5 # slices that correlate less than this are not shifted
  min_nuclei: 4 # slices that share fewer nuclei than this are not shifted
smoothing: [0.35, 0.4] # standard deviations of the Gaussian filter
noise_level: 6.0 # foreground must be this many standard deviations of noise above the background
bright_level: 0.1 # foreground must also reach this share of the bright nuclei's intensity

seed_spacing: 2.0 # of the distance transform's peaks closer than this, only one starts a segment
min_width: 1.0 # segments smaller than a ball of this width are dropped as noise
