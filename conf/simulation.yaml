# @package simulation
voxel_size: [0.3, 0.3, 1.5] # the paper's; voxel_size= replaces it
shape: null # [slices, rows, columns]; null is 27 × 154 × 154 µm, at most 1024 pixels across
rate: 5.0 # volumes per second
nuclei: [160, 188] # fewest and most in an animal; the anatomy has 188
nucleus_sigma: 0.83 # a typical nucleus, as the standard deviation of a Gaussian
brightness: 450.0 # counts at the centre of a typical nucleus
brightness_range: 10.0 # brightest nucleus / dimmest
motion: 1.0 # 1 crawls with deep bends, 0 lies still
blur: [0.4, 1.22] # standard deviations of the point spread, across and in depth
haze: 1.2 # scattered light / focused light
bleaching: 0.05 # share of the signal lost per minute
granules: 40 # autofluorescent gut granules
activity: 1.5 # ΔF/F of a typical neuron when fully active; 0 is a constant control
camera: # counts
  offset: 400.0
  gain: 2.0 # per photoelectron
  read_noise: 18.0
  row_noise: 3.0
  stripe: 10.0
