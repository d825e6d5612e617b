name: cender
match: auto # classes: the model's own animal. template: another. auto: classes if model= has them
template: null # the template's t; null picks the volume most like the others
assignment: probability # leaves very unlikely neurons without an id; or cosine

# Fixed by training: a model brings its own.
network: compact # or paper
width: 320 # of the hidden layers
frame: midline # straightened; or image_axes (Algorithm 1), neuron_axes (principal axes)
density_from: centres # or regions
k: 4 # nearest neighbours
q: 10 # density shells
grids: [5.0, 11.0] # spacings of the grids on which smoothed density is sampled
d: 64 # dimensions of the embedding
s: 24.0 # radius of the hypersphere

training: # Adam
  m1: 1.05 # the margins of Eq 10
  m2: 0.0
  m3: 0.05
  epochs: 10
  batch_size: 256
  learning_rate: 0.003
  anneal: true # warm up, then decay; false keeps the rate constant
  copies: 1200 # bent, jittered and thinned copies of the labelled volumes
  min_presence: 0.0 # an id in a smaller share of the training volumes joins the extra class
