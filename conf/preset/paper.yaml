# @package _global_
# The method of Wu et al. 2022, its pixels turned into µm. docs/method.md says where it
# departs from the authors' program.
defaults:
  - override /detector: paper

preset: paper

follow: false

head: {method: blob, adapt: false, compress: false, join: 0.0, margin: 0.0}

merge: {depth_agreement: null}

naming: {method: generalized_mean} # Skuhersky et al. 2022

traces: {method: mean, aperture: regions, min_confidence: 0.0}

tracker:
  min_confidence: 0.0
  fill: false
  assignment: cosine
  network: paper
  width: 128
  frame: image_axes
  density_from: regions
  density_layout: program
  scale_features: true
  k: 25
  q: 20
  grids: []
  d: 56
  s: 32.0
  training: {epochs: 300, learning_rate: 0.001, anneal: false, copies: 0}
