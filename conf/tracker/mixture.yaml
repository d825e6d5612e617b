name: mixture # Toyoshima et al. 2016
anchors: true # keep the input's ids, and number the tracks by them; false ignores them
min_confidence: 0.0 # a detection with a lower confidence gets no id
# estimate where missing ids are (filled.csv), and remove ids far from their expected place
fill: false
suggestions: 0 # number of volumes that to_label.csv suggests for each reason

pixel: 1.0 # slices are binned to about this pixel size
background_width: 8.0 # light that changes over this length or more is background
iterations: 2 # most iterations in each fit
stiffness: 0.1 # pull of each Gaussian's shape towards the usual one; 0 is plain least squares
alignment:
  enabled: true # shift each volume onto the one before
  max_shift: 12.0 # largest shift between successive volumes
  min_correlation: 0.3 # volumes that correlate less than this are not shifted
  min_nuclei: 2 # volumes that share fewer nuclei than this are not shifted
# cender adds the next four to the paper's method. 0 turns each off.
local_shift: 4.0 # how far a part of the head may move between volumes, beyond the whole head
tether: 0.05 # pull towards a nucleus's expected place; 1 is as strong as a typical nucleus's image
steadiness: 0.3 # pull towards its usual brightness, so that close nuclei do not swap their light
# share of the way back to its usual place among its neighbours that a nucleus is expected to move
recall: 0.3
