# Arguments of Optuna's sampler. null uses Optuna's default; a null seed uses seed=.
_target_: optuna.samplers.NSGAIISampler
seed: null
population_size: null
mutation_prob: null
crossover_prob: null
swapping_prob: null
constraints_func: null
