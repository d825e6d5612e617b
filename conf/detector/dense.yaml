name: dense # or multifield, curvature, hessian; `detector=NAME --help` lists their settings
threshold: null # chance that a nucleus needs; null is the model's
precision: auto # 16 bits on a GPU or a CPU that computes in bfloat16; or float32, bfloat16

# Fixed by training: a model brings its own.
channels: 32
network: null # a U-Net; or your own, by _target_

loss: null # or your own, by _target_ (docs/extending.md)
optimizer: null # likewise
training: # Muon, with a rate that rises briefly and ends at 0
  pretrained: true # start from the shipped weights, if they have as many channels
  labels: auto # all of a volume's nuclei are marked, or some; auto is some if under 40% are
  epochs: 8
  steps: 40 # in each epoch, however many volumes are labelled
  patches: 6 # in each step, of 32 × 32 µm and up to 12 slices
  rate: 0.001 # from random weights, use 0.005 and thousands of steps
