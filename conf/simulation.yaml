# @package simulation
voxel_size: [0.3, 0.3, 1.5] # the paper's; voxel_size= replaces it
shape: null # [slices, rows, columns]; null is 27 × 154 × 154 µm, at most 1024 pixels across
rate: 5.0 # volumes per second; rate= replaces it
part: head # or tail: made-up ganglia in a tapering body; or cord: see `movie`
nuclei: [160, 188] # fewest and most in that part; the anatomy has 188
cord: 0 # more nuclei, in a row along the belly
nucleus_sigma: 0.83 # a typical nucleus, as the standard deviation of a Gaussian
nucleus_edge: 1.0 # 1 is a Gaussian; 2 has a flat top and a sharp edge
irregularity: 0.0 # up to 1: nuclei differ more in size and shape, and are lumpy
elongation: 1.0 # length / breadth of a typical nucleus, on top of that; real ones have about 1.4
size_range: 1.0 # widest nucleus / narrowest, likewise; real heads have up to 2
nucleolus: 0.0 # up to 1: how dark a spot each nucleus has
crowding: 0.0 # up to 1: nuclei gather into rows and clumps in which they touch
brightness: 450.0 # counts at the centre of a typical nucleus
brightness_range: 10.0 # brightest nucleus / dimmest
motion: 1.0 # 1 crawls with deep bends, 0 lies still
restrained: false # true holds it in a channel, where it slides, squeezes and twitches
heading: null # degrees from the x axis at the start; null is random, or 0 in a channel
blur: [0.4, 1.22] # standard deviations of the point spread, across and in depth
blur_tails: 0.0 # share of the point spread that reaches 2.5 times as deep
deep_blur: 1.0 # the blur under 20 µm more of tissue / that above it
attenuation: 50.0 # depth of tissue that dims the light to 1/e
haze: 1.2 # scattered light / focused light
bleaching: 0.05 # share of the signal lost per minute
granules: 40 # autofluorescent gut granules
clutter: # nothing of it is labelled
  neighbour: 0.0 # a second animal's body beside the head: its brightness / a nucleus's
  glow: 0.0 # the same for the animal's own body
  neurites: 0
  other_cells: 0 # large, faint nuclei that are no neurons
  debris: 0 # specks and lumps anywhere in view
activity: 1.5 # ΔF/F of a typical neuron when fully active; 0 is a constant control
fret: false # true makes channel 1 an indicator's donor (CFP) and adds its acceptor (YFP) as channel 2
bleed_through: 0.0 # share of channel 1's light that the acceptor's channel, or else the reference, shows too
misalignment: # of the last channel, about the middle of the view
  shift: [0.0, 0.0, 0.0]
  rotation: 0.0 # degrees
  magnification: 1.0
camera: # counts
  offset: 400.0
  gain: 2.0 # per photoelectron
  read_noise: 18.0
  row_noise: 3.0
  stripe: 10.0
movie: # part=cord, the whole ventral cord in 2D. Of the above, only activity and camera apply
  pixel: 2.0 # voxel_size= replaces it
  field: 768.0 # side of the square in view
  rate: 15.0 # frames per second; rate= replaces it
  neurons: 14
  brightness: 130.0 # counts at the centre of a typical neuron's indicator, at rest and in focus
  speed: 150.0 # µm per second
  reversals: 8.0 # per minute: spells of crawling backwards
  jumps: 10.0 # per minute: sudden moves of the stage
  jump: 45.0 # the longest; the shortest is a third of it
  defocus: 1.0 # how far stretches of the cord drift out of focus, where they blur and dim
  granules: 60 # autofluorescent, in the gut beside the cord
