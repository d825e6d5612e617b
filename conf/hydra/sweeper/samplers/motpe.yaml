# Multi-objective TPE. A sweep has a single score, so this is the same as tpe.
defaults:
  - tpe
  - _self_

n_ehvi_candidates: null
n_ei_candidates: ${.n_ehvi_candidates}
