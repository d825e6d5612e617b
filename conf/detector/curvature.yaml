name: curvature # Toyoshima et al. 2016. Pairs of lengths are [across, in depth]

finest_voxel: [0.3, 0.9] # smaller voxels are binned to about this size
median_width: 0.9 # width of the median filter that removes noise; 0 turns it off
background_width: 8.0 # anything wider than this is subtracted as background
alignment:
  enabled: true # shift each slice onto the one before
  max_shift: 2.0 # largest shift between adjacent slices
  min_correlation: 0.5 # slices that correlate less than this are not shifted
  min_nuclei: 4 # slices that share fewer nuclei than this are not shifted
smoothing: [0.4, 0.4] # standard deviations of the Gaussian filter
noise_level: 6.0 # foreground must be this many standard deviations of noise above the background
bright_level: 0.03 # foreground must also reach this share of the bright nuclei's intensity

peak_spacing: 1.2 # of peaks closer than this, only the brightest starts a segment
min_width: 1.0 # segments smaller than a ball of this width are dropped as noise
segment_level: 0.6 # each segment is trimmed at this share of its own Otsu threshold

split:
  enabled: true # split clumps of nuclei where their surface is concave
  curvature: 0.0 # a voxel is concave if its curvature, per µm, is below minus this
  border: 0.5 # concave voxels this near a segment's border do not count
  min_concave: 0.8 # a segment is a clump if its concave voxels would fill a ball of this width
  seed_spacing: 1.5 # least distance between the parts of a clump

fit: # fitting one Gaussian to each nucleus
  pixel: 0.6 # slices are binned to about this pixel size
  sigma: [1.0, 1.4] # standard deviations that each Gaussian starts with
  stiffness: 0.02 # pull towards the usual shape; 0 is plain least squares
  iterations: 6 # most iterations in each fit
  min_distance: 1.8 # of two Gaussians closer than this, the dimmer is removed
  min_share: 0.3 # a Gaussian is removed if it gives less than this share of the light at its centre
  min_brightness: 0.2 # a Gaussian is removed if it has less than this share of the median peak
  min_size: 0.78 # a Gaussian with less than this share of the usual width counts as a granule
  searches: 2 # rounds of searching the fit's residual for missed nuclei; the paper has 0
  haze_sigma: 3.0 # haze of this width is subtracted before each search; null subtracts none
