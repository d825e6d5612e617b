# Arguments of Optuna's sampler. null is its own default, but a null seed follows seed=.
_target_: optuna.samplers.GridSampler
seed: null
