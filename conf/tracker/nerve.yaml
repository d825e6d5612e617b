name: nerve # Nguyen et al. 2017
anchors: true # ids in the input stay, and name the tracks; false gives them anew
min_confidence: 0.0 # a neuron that is less sure gets no id
fill: true # place missing identities, and take back those far from their place, in filled.csv
suggestions: 10 # volumes in to_label.csv for each reason

references: 100 # volumes that each is registered to; at most 300, as in the paper. Time grows with it
straighten: true # straighten each volume and find its heading; false only centres it
weighted: true # by each neuron's brightness and size, where the input has them
scales: [5.0, 3.0, 1.8] # standard deviations of a typical neuron's Gaussian, from coarse to fine
steps: 5 # of gradient descent at each scale
stiffness: 8.0 # the weight of the bending energy
match_radius: 4.0 # after registration, neurons farther apart are no match

clustered: 6000 # neurons in the tree, which takes 12 bytes for each pair; the rest join its clusters
min_correlation: 0.25 # of registration vectors, for clusters to merge and for a neuron to join one
min_presence: 0.4 # a cluster with neurons in a smaller share of the volumes is dropped
correct: true # give a missing or misplaced id to the free neuron where other volumes expect it
