rolls: 8
unbend: true
girth: true
finalists: 3
colour_length: 12.0
generalized_mean: {gamma: -6.0, softening: [6.0, 3.0], centres: 30, width: 20.0, stiffness: 0.02, steps: 40, colour_width: 0.2}
rigid_cpd: {moving: atlas, reach: 5.0, clutter: 0.1, most_scale: 1.5, colour_width: 0.2}
deformable_cpd: {moving: atlas, reach: 5.0, clutter: 0.1, most_scale: 1.5, colour_width: 0.2, width: 25.0, amplitude: 3.0}
