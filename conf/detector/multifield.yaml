name: multifield
threshold: null # chance that a nucleus needs; null is the model's
max_overlap: 0.3 # IoU above which the weaker of two regions in a slice is dropped
precision: auto # 16 bits on a GPU or a CPU that computes in bfloat16; or float32, bfloat16

# Fixed by training: a model brings its own.
network: compact # or paper, or your own by _target_
width: 32 # channels of the first layer; later layers scale with it
pixel: 0.4 # slices are resampled to this
slab: 1.6 # finer slices are averaged up to this depth; null keeps each
scaling: background # 0 at the background and 1 at bright nuclei; or zscore
peaks:
  of: curvature # or intensity
  smoothing: 0.48
  level: 3.5 # curvature: in noise deviations; intensity: in units of `scaling`
  most_per_slice: 500
anchors: [2.7] # sides; the paper's 9 pixels. Its 7 and 11 are [2.1, 3.3]
field_pixels: 15
fields: # beside the anchor's own box; `relative` ones are divided by the peak's brightness
  - {width: 6.0, depths: [-3.0, -1.5, 0.0, 1.5, 3.0], relative: true}
  - {width: 11.6, depths: [-3.0, 0.0, 3.0], relative: true}
  - {width: 34.0, depths: [0.0], relative: false}

loss: null # or your own, by _target_ (docs/extending.md)
optimizer: null # likewise
training: # SGD with cosine warm restarts
  pretrained: true # start from the shipped weights, if the design is theirs
  labels: auto # all of a volume's nuclei are marked, or some; auto is some if under 40% are
  epochs: 35
  batch_size: 128
  learning_rate: null # 0.015 from the shipped weights, and 0.05 from random ones
  momentum: 0.9
  weight_decay: 0.0002
  first_period: 5 # epochs before the first restart
  period_multiplier: 6
  positive_iou: 0.25 # an anchor that overlaps a true box this much should find it
  score_target: binary # or iou
  box_loss: smooth_l1 # or l2
  box_weight: 0.5 # the score's loss has the rest
  nucleus_size: null # [width, depth] of the boxes for labels that are centres; null measures each
