name: cender # or nerve, cpd, mixture, chain; `tracker=NAME --help` lists their settings
ids_from: auto # model uses its ids; recording learns new ones; auto uses the model's if it has any
anchors: true # keep the input's ids, and learn from them; false ignores them
min_confidence: 0.1 # a detection with a lower confidence gets no id
# also number neurons that the model's labels left out; auto does if it had under 3 volumes
other_ids: auto
# estimate where missing ids are (filled.csv), and remove ids far from their expected place
fill: true
suggestions: 10 # number of volumes that to_label.csv suggests for each reason

# shape uses the network and the shape model; probability or cosine, the network alone
assignment: shape
template: null # the volume (t) that the ids start from; null picks the most typical one
adapt: true # also learn from the unlabelled volumes
discover: true # add, merge and drop ids while learning
time: true # use the volumes just before and after to predict positions

# The settings below are fixed by training, so give them to `cender train`.
network: compact # or paper, or your own by _target_
width: 320 # width of the network's hidden layers
# coordinates: midline (straightened), image_axes (Algorithm 1) or neuron_axes (principal axes)
frame: midline
density_from: centres # the density feature counts other neurons' centres, or their boxes (regions)
knn_from: centres # the nearest neighbours are other neurons' centres, or their boxes (regions)
# paper has circular shells; program has the authors' elliptic ones, split front and back
density_layout: paper
scale_features: false # smooth and standardize the features, and give far neighbours less weight
k: 4 # number of nearest neighbours that describe a neuron
q: 10 # number of shells around a neuron in which density is measured
grids: [5.0, 11.0] # spacings of the grids on which smoothed density is sampled
d: 64 # dimensions of the embedding
s: 24.0 # scale of the logits in the margin loss (the radius of the hypersphere)

loss: null # null is the built-in loss; or give your own by _target_ (docs/extending.md)
optimizer: null # null is the built-in optimizer; or give your own by _target_
training: # uses the Adam optimizer
  # with assignment=shape, start from the shipped weights if the settings above match
  pretrained: true
  m1: 1.05 # margin that multiplies the angle to the true class (Eq 10 of the paper)
  m2: 0.0 # margin that is added to that angle
  m3: 0.05 # margin that is subtracted from its cosine
  epochs: 2
  batch_size: 256
  learning_rate: 0.001
  anneal: true # the learning rate warms up, then decays; false keeps it constant
  copies: 400 # number of bent, jittered and thinned copies of the labelled volumes to train on
  min_presence: 0.0 # an id in a smaller share of the training volumes is not learned
