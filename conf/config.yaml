# Every setting and its default. Lengths are µm.
defaults:
  - _self_
  - reading
  - table
  - export
  - cluster
  - ddp
  - simulation
  - centreline
  - unbend
  - naming
  - naming_published@naming.published
  - detector: dense
  - tracker: cender
  - preset: default

voxel_size: null # [x, y, z]; null takes it from the file
axes: null # the order in the file, such as TZCYX; null takes it from the file
rate: null # volumes per second; null takes it from the file
channels:
  reference: 0 # shows every nucleus whatever its activity
  activity: 1 # null, or a recording with one channel, gives ΔF/F0 of the reference
  denominator: null # that the activity channel is divided by, such as CFP for FRET; null is the reference
  others: [] # more channels to measure, for intensities.csv
device: auto # CUDA, else MPS, else the CPU; or cpu, mps, cuda, cuda:1
seed: 0
batch_size: 4 # volumes that are worked on at once: on a GPU together, or one for each core
chunk_size: 50 # volumes whose results are saved together, or that a cluster's worker takes
overwrite: false # whether different results already in out= may be replaced
progress: true
follow: auto # each nucleus in the pixels; false uses the detections alone. auto: unless a _target_ detects or tracks
detect_every: auto # volumes; the others are followed in the pixels. auto is up to 8 for a calm animal, else 1
mirrored: null # whether the head is a mirror image (see docs/naming.md); null decides from the data
nose: null # [x, y] near the nose, for `straighten`; null is the end with most nuclei
volumes: 40 # that `simulate` and `demo` make
parts: null # that `benchmark` measures, by name or group; null is all, [] only writes the page
quick: false # whether `benchmark` only checks that its parts run, on tiny inputs
seeds: null # that `benchmark` averages over, such as [0,1,2]; null is each part's own

head: # finding the animal
  method: nuclei # the best group of nuclei; or blob, the projection's largest, as in the paper
  region: null # [x0, y0, x1, y1]: keep every neuron in this rectangle instead
  adapt: true # leave out gut granules, and widen the gap for a strain with few neurons
  gap: 15.0 # nuclei this near each other are one animal's
  margin: 5.0 # added around the area that is searched
  # These are for method=blob, and select it if no method is given.
  dilation: 11.1 # sides of the squares that close the projection into blobs
  erosion: 7.5
  compress: true # threshold the square root, and lower, to keep the dim parts of a head
  join: 15.0 # blobs this near the largest belong to the head too

merge: # of boxes into neurons: for detector=multifield, and for labels that are boxes alone
  min_iou: 0.05 # for linking regions in adjacent slices
  split: true # cut a neuron where its brightness dips along z
  depth_agreement: 1.5 # link only regions whose nuclei the detector puts this close in z
  min_depth: null # drop neurons whose slices span less
  max_depth: null # cut neurons whose slices span more

traces:
  method: fit # take away the local background and neighbours' light; mean takes only the camera's offset
  aperture: sphere # or regions: each neuron's boxes
  radius: 2.0 # of the sphere
  # From (x, y, z, 1) in the reference channel to the activity channel, as 3 rows of 4.
  transform: auto # estimated from the recording; null for channels that are aligned
  beads: null # a table of bead pairs to fit it to instead
  # Rows of [from, to, share]: [[1,2,0.2]] says that channel 2 also shows 0.2 of channel 1's signal.
  bleed_through: []
  control: null # results of an animal without the `to` channel's fluorophore, for a share of auto
  min_confidence: 0.5 # samples with a less certain identity are left empty
  saturation: auto # the value at which the camera clips; null keeps clipped samples
  use_filled: false # measure at the positions in filled.csv too; intensities.csv flags them
  motion: ratio # divide by the reference or denominator; denoised filters that first; null does not divide
  bleaching: null # remove an exponential decay: shared by all neurons, or each one's own
  baseline_percentile: 20.0 # R0

live: # for `watch` and cender.Live
  learn_from: 10 # the first volumes, from which the animal is learned
  timeout: 30.0 # seconds without a new file, after which `watch` takes the recording as ended

ethogram: # for `behaviour`
  body_length: 1000.0 # of the animal, which turns the travel of its bends into µm per second
  pause_speed: 20.0 # µm per second, below which it pauses
  delay: 0.0 # seconds to add to the frames' times, to put them on the recording's clock

correlation:
  false_discovery_rate: 0.05 # the share of the significant pairs that may be expected to be chance

matcher: # the network that `cender atlas` trains
  steps: auto # of 8 heads each; 0 trains none. auto is 2,000 for ten animals or more, and 300 with tune=

training:
  volumes: null # use only this many of the labelled volumes, drawn at random
  validation: 0.15 # share of them that is held out to choose the best epoch
  detector: true # whether to train each part, where the input allows
  recognizer: true

trainer: null # options of Lightning's Trainer, such as trainer.max_epochs=5 or trainer.num_nodes=2
callbacks: null # Lightning callbacks by name, each with its _target_ (docs/config.md)
logger: null # a Lightning logger's _target_, or several by name
network: null # your own, by _target_, if one part is trained; else tracker.network or detector.network
loss: null # likewise
optimizer: null # likewise, or for both parts

wandb:
  mode: disabled # or offline, online; CSV logs are always written
  project: cender
  group: null # of runs that belong together; a sweep names its own

evaluation:
  radius: 3.0 # within which a centre matches a label
  rename: auto # match ids to the labels' one to one first; auto does so for ids learned without labels
