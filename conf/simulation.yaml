# @package simulation
voxel_size: [0.3, 0.3, 1.5] # [x, y, z], as in the paper; voxel_size= overrides it
shape: null # [slices, rows, columns]; null is 27 × 154 × 154 µm, at most 1024 pixels across
rate: 5.0 # volumes per second; rate= overrides it
part: head # or tail (made-up ganglia in a tapering body), or cord (a 2D movie; see `movie`)
nuclei: [160, 188] # fewest and most nuclei; the head's anatomy has 188
cord: 0 # number of extra nuclei in a row along the belly
nucleus_sigma: 0.83 # size of a typical nucleus, as the standard deviation of a Gaussian
nucleus_edge: 1.0 # 1 is a Gaussian; 2 has a flat top and a sharp edge
irregularity: 0.0 # 0 to 1: makes nuclei lumpy, and more varied in size and shape
elongation: 1.0 # stretches a typical nucleus by this length / breadth; real ones have about 1.4
size_range: 1.0 # spreads sizes by this ratio of widest to narrowest; real heads have up to 2
nucleolus: 0.0 # 0 to 1: darkness of a spot inside each nucleus
crowding: 0.0 # 0 to 1: gathers nuclei into rows and clumps in which they touch
brightness: 450.0 # camera counts at the centre of a typical nucleus
brightness_range: 10.0 # ratio of the brightest nucleus to the dimmest
motion: 1.0 # amount of movement: 1 crawls with deep bends, and 0 lies still
restrained: false # true holds the animal in a channel, where it slides, squeezes and twitches
heading: null # degrees from the x axis at the start; null is random, or 0 in a channel
blur: [0.4, 1.22] # standard deviations of the point spread function, across and in depth
blur_tails: 0.0 # share of the point spread that reaches 2.5 times as deep
deep_blur: 1.0 # factor by which the blur grows under 20 µm of tissue
attenuation: 50.0 # depth of tissue that dims the light to 1/e
haze: 1.2 # ratio of scattered light to focused light
bleaching: 0.05 # share of the signal lost per minute
granules: 40 # number of autofluorescent gut granules
clutter: # things in view that are not labelled
  neighbour: 0.0 # brightness of a second animal's body beside the head, relative to a nucleus
  glow: 0.0 # brightness of the animal's own body, relative to a nucleus
  neurites: 0 # number of neurites
  other_cells: 0 # number of large, faint nuclei that are not neurons
  debris: 0 # number of specks and lumps anywhere in view
activity: 1.5 # ΔF/F of a typical neuron when fully active; 0 is a constant control
fret: false # true makes channel 1 a FRET donor (CFP), and adds its acceptor (YFP) as channel 2
# share of channel 1's light that spills into the acceptor's channel, or without FRET the reference
bleed_through: 0.0
misalignment: # moves the last channel against the others, about the middle of the view
  shift: [0.0, 0.0, 0.0] # [x, y, z]
  rotation: 0.0 # degrees
  magnification: 1.0
camera: # all in camera counts
  offset: 400.0 # value of a pixel without light
  gain: 2.0 # counts per photoelectron
  read_noise: 18.0 # typical standard deviation of a pixel's noise
  row_noise: 3.0 # standard deviation of each row's noise, and of a fixed pattern of columns
  stripe: 10.0 # brightness of one vertical stripe
movie: # for part=cord, the whole ventral cord in 2D; of the above, only activity and camera apply
  pixel: 2.0 # pixel size; voxel_size= overrides it
  field: 768.0 # side of the square in view
  rate: 15.0 # frames per second; rate= overrides it
  neurons: 14
  brightness: 130.0 # counts at the centre of a typical neuron's indicator, at rest and in focus
  speed: 150.0 # crawling speed, in µm per second
  reversals: 8.0 # spells of crawling backwards per minute
  jumps: 10.0 # sudden moves of the stage per minute
  jump: 45.0 # length of the longest jump; the shortest is a third of it
  defocus: 1.0 # scales how far stretches of the cord drift out of focus, where they blur and dim
  granules: 60 # number of autofluorescent gut granules beside the cord
