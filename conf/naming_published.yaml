# @package naming_published
# The alignments of Skuhersky et al. 2022, set for heads. Lengths are µm; colours are from 0 to 1.
rolls: 12 # starting rotations about the long axis, per heading; 0 starts from the given positions
finalists: 8 # how many of the best rigid fits are then deformed

generalized_mean:
  gamma: -6.0 # exponent of the mean of the distances (γ of Eq. 4)
  # added to every distance in quadrature; the fit has one stage for each value
  softening: [3.0, 1.5]
  centres: 30 # number of Gaussians that make up the deformation (N of Eq. 6)
  width: 20.0 # their starting width (σ of Eq. 6)
  stiffness: 0.1 # penalty on the squared displacements
  steps: 40 # optimizer steps in each stage
  colour_width: 0.17 # colours this far apart still count as alike
  colour_length: 17.0 # in the assignment, a colour difference of 1 counts as this distance

rigid_cpd: # rigid coherent point drift
  moving: atlas # which set of points is the Gaussian mixture: atlas, or points as in the paper
  reach: 5.0 # the mixture's standard deviation at the start
  clutter: 0.1 # expected share of outliers (w)
  most_scale: 1.5 # largest factor by which the size may grow or shrink
  colour_width: 0.15 # colours this far apart still count as alike
  colour_length: 26.0 # in the assignment, a colour difference of 1 counts as this distance

deformable_cpd: # starts with a rigid fit; the first six settings mean the same as in rigid_cpd
  moving: atlas
  reach: 5.0
  clutter: 0.02
  most_scale: 1.5
  colour_width: 0.17
  colour_length: 17.0
  width: 20.0 # distance over which the displacement is smooth (β)
  amplitude: 5.0 # expected size of the displacement (1 / √λ)
