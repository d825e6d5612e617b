name: chain
anchors: true # ids in the input stay, and name the tracks; false gives them anew
min_confidence: 0.0 # a neuron that is less sure gets no id
fill: false # place missing identities, and take back those far from their place, in filled.csv
suggestions: 0 # volumes in to_label.csv for each reason

method: triplets # keep the chain's shape; or paper, as published; or its baselines, hungarian and mean_shift
candidates:
  sigma: 2.5 # of the Gaussian filter: about a neuron's own in the image
  bandwidth: 2.5 # h of Eq 1
  threshold: 0.3 # mean shift starts this many standard deviations above the local mean
  min_contrast: 4.0 # and this many of the noise's above the background
  support: 1 # δ: more starts than this must end at a candidate
motion: # where each neuron is expected
  momentum: 0.6 # share of its last step that it repeats
  jump: 60.0 # the farthest that the stage moves the whole chain in a frame; 0 does not look for that
  agreement: 16.0 # neurons whose moves differ by less agree on such a jump
  stiffness: 180.0 # neurons this near along the chain move alike, and carry unseen ones; 0 for none
triplets:
  window: 20.0 # a neuron is sought this far from where it is expected
  widening: 2.0 # and this much farther for each frame in which it was not seen
  sigma_r: 0.05 # how much a link between neighbours stretches in a frame, as a share
  sigma_theta: 0.1 # how much it turns, in radians
  iterations: 5 # of the power method
  # The paper has none of the following. 0 or null leaves each out.
  jitter: 1.8 # error of a position, which loosens short links
  sigma_rest: 0.15 # how far a link strays from its usual length, as a share
  stray: 10.0 # a candidate this far from where the neuron is expected costs 1
  faint: 10.0 # a candidate costs this, divided by its contrast
  missing: 5.5 # the cost of taking no candidate
paper: # its motion is momentum=0.5, jump=0 and stiffness=0
  window: 18.0 # half the side of the square that is searched; it must exceed the stage's jumps
  widening: 0.0
  sigma_r: 3.0 # Eq 3: by how many µm a link stretches in a frame
  sigma_theta: 0.1 # Eq 3: how much it turns, in radians
  iterations: 5
hungarian: # the nearest candidates, one to one
  window: 10.0
  widening: 1.0
  faint: 2.0 # as above; a candidate at the window's edge costs 1, and so does taking none
mean_shift: # each neuron climbs to a mode by itself
  window: 10.0
  widening: 1.0
  bandwidth: 4.0
