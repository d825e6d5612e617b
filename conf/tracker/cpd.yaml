name: cpd # coherent point drift (Myronenko and Song 2010)
anchors: true # keep the input's ids, and number the tracks by them; false ignores them
min_confidence: 0.0 # a detection with a lower confidence gets no id
# estimate where missing ids are (filled.csv), and remove ids far from their expected place
fill: true
suggestions: 10 # number of volumes that to_label.csv suggests for each reason

# the volume (t) that defines the ids; null takes the one with most ids, or the most typical
template: null
straighten: true # straighten each volume and try both headings; false only centres it
width: 2.0 # width of the kernel that smooths the displacement (β), in radii of the point cloud
stiffness: 2.0 # how strongly the displacement is kept smooth (λ)
clutter: 0.1 # share of the detections that the template is expected to lack (w)
match_radius: 5.0 # after registration, detections farther apart than this do not match
