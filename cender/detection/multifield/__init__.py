"""The detector of Wu et al. 2022: score an anchor on each peak of each slice, then merge."""
