name: multifield
threshold: null # lowest score (0 to 1) of a detection that is kept; null uses the model's
max_overlap: 0.3 # if two boxes in a slice overlap more (IoU), the weaker is dropped
precision: auto # auto is 16 bits on a GPU or on a CPU with bfloat16; or give float32 or bfloat16

# The settings below are fixed by training, so give them to `cender train`.
network: compact # or paper, or your own by _target_
width: 32 # channels of the first layer; later layers scale with it
pixel: 0.4 # slices are resampled to this pixel size
slab: 1.6 # thinner slices are averaged up to this depth; null keeps every slice
scaling: background # background maps the background to 0 and bright nuclei to 1; or zscore
peaks: # the candidate positions in each slice
  of: curvature # take the maxima of curvature, or of intensity
  smoothing: 0.48 # standard deviation of the blur that is applied first
  level: 3.5 # lowest peak: in noise deviations for curvature, in units of `scaling` for intensity
  most_per_slice: 500 # only this many of the strongest peaks are kept
# sides of the boxes put on each peak: the paper's 9 pixels; its 7 and 11 are [2.1, 3.3]
anchors: [2.7]
field_pixels: 15 # each field is resampled to this many pixels across
fields: # crops that the network sees, besides the box; `relative` divides by the peak's brightness
  - {width: 6.0, depths: [-3.0, -1.5, 0.0, 1.5, 3.0], relative: true}
  - {width: 11.6, depths: [-3.0, 0.0, 3.0], relative: true}
  - {width: 34.0, depths: [0.0], relative: false}

loss: null # null is the built-in loss; or give your own by _target_ (docs/extending.md)
optimizer: null # null is the built-in optimizer; or give your own by _target_
training: # SGD with cosine warm restarts
  pretrained: true # start from the shipped weights, if the settings above match theirs
  labels: auto # all or some of a volume's nuclei are labelled; auto assumes some if under 40% are
  epochs: 35
  batch_size: 128
  learning_rate: null # null is 0.015 from the shipped weights, and 0.05 from random ones
  momentum: 0.9
  weight_decay: 0.0002
  first_period: 5 # epochs before the first restart
  period_multiplier: 6 # each period between restarts is this many times the previous one
  positive_iou: 0.25 # an anchor that overlaps a labelled box this much is a positive example
  score_target: binary # what the score learns: binary (nucleus or not), or iou (the overlap)
  box_loss: smooth_l1 # or l2
  box_weight: 0.5 # weight of the box loss; the score's loss has 1 minus this
  nucleus_size: null # [width, depth] of the boxes for labels that are centres; null measures each
