# The hyperparameters of Wu et al. 2022, Table S1. Each line acts as key=value on the command line.
hydra/sweeper: optuna
hydra.sweeper.n_trials: 30
tracker.k: int(interval(2, 32))
tracker.q: int(interval(4, 24))
tracker.d: range(16, 128, 8)
tracker.s: interval(8.0, 64.0)
tracker.training.m1: interval(1.0, 1.2)
tracker.training.m2: interval(0.0, 0.3)
tracker.training.m3: interval(0.0, 0.3)
tracker.training.epochs: 6 # enough to start from random weights, as another k, q or d requires
training.detector: false
training.validation: 0.3
