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

voxel_size: null # [x, y, z] in µm; null reads it from the file
axes: null # order of the recording's axes, such as TZCYX; null reads it from the file
rate: null # volumes per second; null reads it from the file
channels: # what each channel shows, counted from 0
  reference: 0 # the marker that shows every nucleus, whatever its activity
  activity: 1 # the indicator; with null or only one channel, traces are ΔF/F0 of the reference
  denominator: null # divides the activity channel, as CFP does in FRET; null uses the reference
  others: [] # further channels to measure, for intensities.csv
device: auto # auto tries CUDA, then MPS, then the CPU; or give cpu, mps, cuda or cuda:1
seed: 0 # fixes every random choice
batch_size: 4 # volumes that are processed at once: together on a GPU, or one on each CPU core
chunk_size: 50 # volumes that are saved together, or sent to a cluster's worker together
overwrite: false # true allows replacing different results that are already in out=
progress: true # show progress bars
follow: auto # locate each nucleus in the images; auto does, unless your own class detects or tracks
detect_every: auto # detect in every n-th volume only; auto is up to 8 for a calm animal, else 1
mirrored: null # whether the image shows the head mirrored, for naming; null decides from the data
nose: null # for `straighten`: [x, y] near the nose; null takes the end with the most nuclei
volumes: 40 # number of volumes that `simulate` and `demo` make
parts: null # the parts or groups that `benchmark` measures; null is all; [] only writes the page
quick: false # true makes `benchmark` only check that its parts run, on tiny inputs
seeds: null # the seeds that `benchmark` averages over, such as [0,1,2]; null uses each part's own

head: # finding the animal
  # nuclei takes the best group of nuclei; blob takes the largest blob, as in the paper
  method: nuclei
  region: null # [x0, y0, x1, y1]: skip the search, and keep every nucleus in this rectangle
  adapt: true # leave out gut granules, and widen `gap` for a strain with few neurons
  gap: 15.0 # nuclei closer than this belong to one animal
  margin: 5.0 # border that is added around the area that is searched
  # The next four are for method=blob. Setting one selects it, unless you give a method.
  dilation: 11.1 # side of the square that grows the projection's bright pixels into blobs
  erosion: 7.5 # side of the square that then shrinks the blobs
  compress: true # use a lower threshold, on the square root, to keep the head's dim parts
  join: 15.0 # blobs this close to the largest one also belong to the head

merge: # joining boxes across slices, for detector=multifield and for labels that are only boxes
  min_iou: 0.05 # least overlap (intersection over union) to link boxes in adjacent slices
  split: true # split a detection where its brightness dips along z
  depth_agreement: 1.5 # link two boxes only if their predicted centres are this close in z
  min_depth: null # drop detections that span less depth than this
  max_depth: null # split detections that span more depth than this

traces: # measuring each neuron's activity
  method: fit # fit removes local background and neighbours' light; mean, only the camera's offset
  aperture: sphere # where to measure: in a sphere, or in the neuron's boxes (regions)
  radius: 2.0 # radius of that sphere
  # Aligns the channels: 3 rows of 4 that map (x, y, z, 1) from reference to activity.
  transform: auto # auto estimates it from the recording; null means that they are aligned
  beads: null # a table of bead positions in both channels, to fit the transform to
  # Rows of [from, to, share]: [[1,2,0.2]] says that channel 2 also shows 0.2 of channel 1's signal.
  bleed_through: []
  control: null # results of an animal that lacks the `to` fluorophore, to measure a share of auto
  min_confidence: 0.5 # a sample is left empty if its id has a lower confidence
  saturation: auto # the value at which the camera clips; null keeps clipped samples
  use_filled: false # also measure at the estimated positions in filled.csv
  # ratio divides by the reference or denominator; denoised filters that first; null does not divide
  motion: ratio
  # remove an exponential decay: shared (one for all neurons) or each (one per neuron)
  bleaching: null
  baseline_percentile: 20.0 # this percentile of a trace is its baseline, R0 or F0

live: # for `watch` and cender.Live
  learn_from: 10 # number of volumes at the start from which the ids are learned
  timeout: 30.0 # `watch` ends after this many seconds without a new file

ethogram: # for `behaviour`
  body_length: 1000.0 # the animal's length, used to turn the travel of its bends into a speed
  pause_speed: 20.0 # below this speed, in µm per second, the animal counts as pausing
  delay: 0.0 # seconds to add to the frames' times, to put them on the recording's clock

correlation: # for `correlate`
  false_discovery_rate: 0.05 # expected share of the significant correlations that are chance

matcher: # the network that `cender atlas` trains
  # steps of 8 heads each; 0 skips training; auto is 2,000 for ten or more animals, 300 with tune=
  steps: auto

training: # for `train`
  volumes: null # use only this many of the labelled volumes, drawn at random
  validation: 0.15 # share of those volumes that is held out to choose the best epoch
  detector: true # train the detector, if the input is a recording
  recognizer: true # train the network that gives ids, if the labels have ids

trainer: null # options of Lightning's Trainer, such as trainer.max_epochs=5 or trainer.num_nodes=2
callbacks: null # Lightning callbacks by name, each with its _target_ (docs/config.md)
logger: null # a Lightning logger with its _target_, or several by name
network: null # your own by _target_; when training both, use tracker.network or detector.network
loss: null # your own by _target_; when training both, use tracker.loss or detector.loss
optimizer: null # your own by _target_, for the detector and the recognizer alike

wandb: # logging to Weights & Biases
  mode: disabled # or offline, online; CSV logs are always written
  project: cender # the project that the runs go into
  group: null # groups related runs; a sweep names its group after out=

evaluation: # for `evaluate`
  radius: 3.0 # a detection matches a label within this distance
  rename: auto # first renumber the ids to match the labels; auto does so if learned without labels
