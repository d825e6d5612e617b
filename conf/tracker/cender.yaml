name: cender # or tracker=nerve, cpd, mixture, chain; add it to --help to see its settings
ids_from: auto # model: its own animal's. recording: learned anew. auto: the model's, if it has any
anchors: true # ids in the input stay, and guide the rest; false gives them anew
min_confidence: 0.1 # a neuron that is less sure gets no id
other_ids: auto # number the neurons that a model's labels left out. auto: if it had under 3 volumes
fill: true # place missing identities, and take back those far from their place, in filled.csv
suggestions: 10 # volumes in to_label.csv for each reason

assignment: shape # network and shape model together; the network alone: probability or cosine
template: null # the t that identities start from; null picks the volume most like the others
adapt: true # learn from the unlabelled volumes too
discover: true # add, merge and drop identities as the evidence comes in
time: true # use the volumes just before and after

# Fixed by training: a model brings its own.
network: compact # or paper, or your own by _target_
width: 320 # of the hidden layers
frame: midline # straightened; or image_axes (Algorithm 1), neuron_axes (principal axes)
density_from: centres # or regions
knn_from: centres # or regions: the nearest neighbours are other neurons' boxes
density_layout: paper # or program: the authors' elliptic shells, split into front and back
scale_features: false # smooth and standardize them, and damp the farther neighbours
k: 4 # nearest neighbours
q: 10 # density shells
grids: [5.0, 11.0] # spacings of the grids on which smoothed density is sampled
d: 64 # dimensions of the embedding
s: 24.0 # radius of the hypersphere

loss: null # or your own, by _target_ (docs/extending.md)
optimizer: null # likewise
training: # Adam
  pretrained: true # with the shape model, start from the shipped network if the design is the same
  m1: 1.05 # the margins of Eq 10
  m2: 0.0
  m3: 0.05
  epochs: 2
  batch_size: 256
  learning_rate: 0.001
  anneal: true # warm up, then decay; false keeps the rate constant
  copies: 400 # bent, jittered and thinned copies of the labelled volumes
  min_presence: 0.0 # an id in a smaller share of the training volumes is not learned
