name: chain # for a row of neurons in a 2D movie, after Parag, Butler and Chklovskii
anchors: true # keep the input's ids, and number the tracks by them; false ignores them
min_confidence: 0.0 # a detection with a lower confidence gets no id
# estimate where missing ids are (filled.csv), and remove ids far from their expected place
fill: false
suggestions: 0 # number of volumes that to_label.csv suggests for each reason

# triplets keeps the chain's shape; or paper (as published), hungarian or mean_shift
method: triplets
candidates: # finding the spots that may be neurons
  sigma: 2.5 # standard deviation of the Gaussian filter; use about a neuron's own
  bandwidth: 2.5 # width of the mean shift kernel (h of Eq 1)
  threshold: 0.3 # mean shift starts this many standard deviations above the local mean
  min_contrast: 4.0 # a start must also be this many noise deviations above the background
  support: 1 # a candidate needs more than this many starts to end on it (δ)
motion: # predicting where each neuron will be
  momentum: 0.6 # share of its last step that a neuron is expected to repeat
  jump: 60.0 # farthest that the stage may move the chain in one frame; 0 assumes no jumps
  agreement: 16.0 # neurons agree on such a jump if their moves differ by less than this
  # neurons this close along the chain move together, and carry unseen ones; 0 turns it off
  stiffness: 180.0
triplets: # for method=triplets
  window: 20.0 # a neuron is sought within this distance of its expected place
  widening: 2.0 # the window grows by this much for each frame in which the neuron was not seen
  # typical stretch of a link between neighbours in one frame, as a share of its length
  sigma_r: 0.05
  sigma_theta: 0.1 # typical turn of a link in one frame, in radians
  iterations: 5 # iterations of the power method
  # cender adds the next five to the paper's method. 0 or null turns each off.
  jitter: 1.8 # expected error of a position, which gives short links more freedom
  sigma_rest: 0.15 # how far a link strays from its usual length, as a share
  stray: 10.0 # a candidate this far from the neuron's expected place costs 1
  faint: 10.0 # a candidate costs this, divided by its contrast
  missing: 5.5 # the cost of taking no candidate
paper: # for method=paper; the paper's motion is momentum=0.5, jump=0 and stiffness=0
  window: 18.0 # half the side of the square that is searched; it must exceed the stage's jumps
  widening: 0.0 # as in triplets
  sigma_r: 3.0 # typical stretch of a link in one frame, in µm (Eq 3)
  sigma_theta: 0.1 # typical turn of a link in one frame, in radians (Eq 3)
  iterations: 5 # iterations of the power method
hungarian: # for method=hungarian, which takes the nearest candidates, one to one
  window: 10.0 # as in triplets
  widening: 1.0 # as in triplets
  faint: 2.0 # as in triplets; a candidate at the window's edge costs 1, and so does taking none
mean_shift: # for method=mean_shift, in which each neuron climbs to a peak by itself
  window: 10.0 # as in triplets
  widening: 1.0 # as in triplets
  bandwidth: 4.0 # width of the mean shift kernel
