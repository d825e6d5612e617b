name: custom
anchors: true # ids in the input stay, and name the tracks; false gives them anew
min_confidence: 0.0 # a neuron that is less sure gets no id
fill: true # place missing identities, and take back those far from their place, in filled.csv
suggestions: 10 # volumes in to_label.csv for each reason

_target_: null # your subclass of cender.nn.Tracker; any further keys are its arguments
