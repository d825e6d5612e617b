name: curvature # Toyoshima 2016. Pairs of lengths are across, then in depth

finest_voxel: [0.3, 0.9] # finer voxels are binned to about this
median_width: 0.9 # of the denoising filter; 0 is none
background_width: 8.0 # anything wider is background
alignment:
  enabled: true # shift each slice onto the one before
  max_shift: 2.0 # between adjacent slices
  min_correlation: 0.5 # slices that are less alike are not shifted
  min_nuclei: 4 # nor those that share fewer nuclei
smoothing: [0.4, 0.4] # standard deviations
noise_level: 6.0 # foreground is this many noise deviations above the background
bright_level: 0.03 # and has this share of the bright nuclei's intensity

peak_spacing: 1.2 # of peaks closer than this, only the brightest is a seed
min_width: 1.0 # segments smaller than a ball this wide are noise
segment_level: 0.6 # a segment is cut at this share of its own Otsu threshold

split:
  enabled: true # split clumps at negative curvature
  curvature: 0.0 # per µm; a voxel is concave below minus this
  border: 0.5 # concave voxels this near a segment's border do not count
  min_concave: 0.8 # a clump has enough of them to fill a ball this wide
  seed_spacing: 1.5 # between the parts of a clump

fit: # of the Gaussian mixture
  pixel: 0.6 # slices are binned to about this
  sigma: [1.0, 1.4] # standard deviations that each Gaussian starts with
  stiffness: 0.02 # pull towards the usual shape; 0 is plain least squares
  iterations: 6 # at most, in each fit
  min_distance: 1.8 # of two Gaussians closer than this, the dimmer is removed
  min_share: 0.3 # a Gaussian with less of the light at its own centre is removed
  min_brightness: 0.2 # and so is one with less than this share of the median peak
  min_size: 0.78 # one with less than this share of the usual width is a granule
  searches: 2 # times that nuclei are sought in what the fit leaves; the paper has 0
  haze_sigma: 3.0 # before each search, what is left at this scale is subtracted; null is none
