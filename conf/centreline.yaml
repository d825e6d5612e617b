# @package centreline
noses: null # [t, x, y] in pixels, or a list of them; null takes the end that mostly leads
field: auto # bright: a dark animal on a bright background; dark: the reverse
threshold: 0.35 # share of the body's contrast at which its outline runs
stiffness: 1.0 # of the contour
memory: 0.3 # how firmly it keeps the last frame's shape
hypotheses: 5 # contours that are followed at once through a coil
