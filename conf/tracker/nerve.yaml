name: nerve # Nguyen et al. 2017
anchors: true # keep the input's ids, and number the tracks by them; false ignores them
min_confidence: 0.0 # a detection with a lower confidence gets no id
# estimate where missing ids are (filled.csv), and remove ids far from their expected place
fill: true
suggestions: 10 # number of volumes that to_label.csv suggests for each reason

references: 100 # each volume is registered to this many others (at most 300); more take longer
straighten: true # straighten each volume and find its heading; false only centres it
weighted: true # weight each detection by its brightness and size, if the input has them
scales: [5.0, 3.0, 1.8] # standard deviations of a typical neuron's Gaussian, from coarse to fine
steps: 5 # steps of gradient descent at each scale
stiffness: 8.0 # weight of the penalty on bending
match_radius: 4.0 # after registration, detections farther apart than this do not match

# detections that are clustered, at 12 bytes per pair; the rest then join the clusters
clustered: 6000
min_correlation: 0.25 # registration vectors must correlate this well to share a cluster
min_presence: 0.4 # a cluster is dropped if it appears in a smaller share of the volumes
correct: true # give a missing or misplaced id to the free detection where other volumes expect it
