name: custom
anchors: true # keep the input's ids, and number the tracks by them; false ignores them
min_confidence: 0.0 # a detection with a lower confidence gets no id
# estimate where missing ids are (filled.csv), and remove ids far from their expected place
fill: true
suggestions: 10 # number of volumes that to_label.csv suggests for each reason

_target_: null # your subclass of cender.nn.Tracker; any further keys are its arguments
