# The settings of hydra/sweeper=optuna; see docs/sweeps.md.
defaults:
  - samplers@sampler: tpe
  - _self_

n_trials: 20 # trials in the whole study, including those of earlier commands and failed ones
n_jobs: 2 # trials that are proposed and launched together
direction: maximize # which scores Optuna looks for; best/ always holds the highest
# share of the trials launched together that may end in an error; divergence does not count
max_failure_rate: 0.0
storage: null # a database's URL, such as sqlite:///studies.db; null uses study.log in out=
study_name: null # null is cender, or in a database a name made from out=
custom_search_space: null # dotted name of a function(config, trial) that suggests further settings
