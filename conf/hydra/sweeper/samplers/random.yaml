# Arguments of Optuna's sampler. null uses Optuna's default; a null seed uses seed=.
_target_: optuna.samplers.RandomSampler
seed: null
