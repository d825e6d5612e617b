name: mixture # Toyoshima et al. 2016
anchors: true # ids in the input stay, and name the tracks; false gives them anew
min_confidence: 0.0 # a neuron that is less sure gets no id
fill: false # place missing identities, and take back those far from their place, in filled.csv
suggestions: 0 # volumes in to_label.csv for each reason

pixel: 1.0 # slices are binned to about this
background_width: 8.0 # light that changes over this length or more is background
iterations: 2 # at most, in each fit
stiffness: 0.1 # pull of each Gaussian's shape towards the usual one; 0 is plain least squares
alignment:
  enabled: true # shift each volume onto the one before
  max_shift: 12.0 # between volumes
  min_correlation: 0.3 # volumes that are less alike are not shifted
  min_nuclei: 2 # nor those that share fewer nuclei
# The paper has none of the following. 0 leaves each out.
local_shift: 4.0 # how much farther than the whole a part of the head may move between volumes
tether: 0.05 # pull towards where a nucleus is expected; at 1 it counts as a typical nucleus's image
steadiness: 0.3 # pull towards its usual brightness, or close nuclei would trade their light
recall: 0.3 # share of the way that a nucleus is expected to return to its place among its neighbours
