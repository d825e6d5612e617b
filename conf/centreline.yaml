# @package centreline
# the nose as [t, x, y] in pixels, or a list of these; null takes the end that mostly leads
noses: null
field: auto # bright for a dark animal on a bright background, dark for the reverse, or auto
threshold: 0.35 # the outline is drawn at this share of the body's contrast
stiffness: 1.0 # how strongly the centreline resists bending
memory: 0.3 # how strongly the centreline keeps its shape from the previous frame
hypotheses: 5 # how many candidate centrelines are followed while the animal is coiled
