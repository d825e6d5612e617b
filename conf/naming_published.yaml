# @package naming_published
# The alignments of Skuhersky et al. 2022, set for heads. Lengths are µm; colours are from 0 to 1.
rolls: 12 # starts about the long axis, for each heading; 0 starts from the positions as they are
finalists: 8 # the best rigid fits, which go on to be deformed

generalized_mean:
  gamma: -6.0 # γ of Eq. 4
  softening: [3.0, 1.5] # added to every distance in quadrature; one stage of the fit for each
  centres: 30 # N of Eq. 6
  width: 20.0 # σ of Eq. 6 at the start
  stiffness: 0.1 # penalty on the squared displacements
  steps: 40 # of the optimizer in each stage
  colour_width: 0.17 # colours this far apart still count as alike
  colour_length: 17.0 # in the assignment, a colour difference of 1 counts as this distance

rigid_cpd:
  moving: atlas # which cloud is the mixture: atlas, or points as in the paper
  reach: 5.0 # the mixture's standard deviation at the start
  clutter: 0.1 # w, the weight of outliers
  most_scale: 1.5 # the greatest change of size either way
  colour_width: 0.15
  colour_length: 26.0

deformable_cpd: # starts with a rigid fit, so it has those settings too
  moving: atlas
  reach: 5.0
  clutter: 0.02
  most_scale: 1.5
  colour_width: 0.17
  colour_length: 17.0
  width: 20.0 # β, over which the displacement is smooth
  amplitude: 5.0 # 1 / √λ, the displacement that is expected
