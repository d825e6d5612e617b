name: dense # or multifield, curvature, hessian; `detector=NAME --help` lists their settings
threshold: null # lowest score (0 to 1) of a detection that is kept; null uses the model's
precision: auto # auto is 16 bits on a GPU or on a CPU with bfloat16; or give float32 or bfloat16

# The settings below are fixed by training, so give them to `cender train`.
channels: 32 # sets the width of the network's layers
network: null # null is the built-in U-Net; or give your own by _target_

loss: null # null is the built-in loss; or give your own by _target_ (docs/extending.md)
optimizer: null # null is the built-in optimizer; or give your own by _target_
training: # uses the Muon optimizer; the learning rate rises briefly, then falls to 0
  pretrained: true # start from the shipped weights, if `channels` is the same as theirs
  labels: auto # all or some of a volume's nuclei are labelled; auto assumes some if under 40% are
  epochs: 8
  steps: 40 # steps in each epoch, however many volumes are labelled
  patches: 6 # batch size: patches of 32 × 32 µm and up to 12 slices in each step
  rate: 0.001 # learning rate; from random weights, use 0.005 and thousands of steps
