# The settings of hydra/sweeper=optuna; see docs/sweeps.md.
defaults:
  - samplers@sampler: tpe
  - _self_

n_trials: 20 # in the whole study, with those of earlier commands and those that failed
n_jobs: 2 # trials that are proposed and launched together
direction: maximize
max_failure_rate: 0.0 # share of a batch that may end in an error; divergence does not count
storage: null # a database's URL; null is study.log in out=
study_name: null # null is cender, or in a database a name that is made from out=
custom_search_space: null # the dotted name of a function of (config, trial) that suggests more
