# With a single score, multi-objective TPE is TPE.
defaults:
  - tpe
  - _self_

n_ehvi_candidates: null
n_ei_candidates: ${.n_ehvi_candidates}
