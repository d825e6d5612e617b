name: cpd # Myronenko and Song 2010
anchors: true # ids in the input stay, and name the tracks; false gives them anew
min_confidence: 0.0 # a neuron that is less sure gets no id
fill: true # place missing identities, and take back those far from their place, in filled.csv
suggestions: 10 # volumes in to_label.csv for each reason

template: null # the t that gives the identities; null is the one with most ids, or most like the others
straighten: true # straighten each volume and try both headings; false only centres it
# The paper's β and λ, with lengths in units of the cloud's radius, and its w.
width: 2.0 # of the displacement's smoothing kernel
stiffness: 2.0
clutter: 0.1 # the share of the neurons that the template is expected to lack
match_radius: 5.0 # after the drift, neurons farther apart are no match
