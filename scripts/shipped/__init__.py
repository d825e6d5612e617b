"""How each of the shipped networks is trained."""

FIRST_SEED = 1_000_000
"""Tests, the demo and the benchmarks use small seeds, so these animals are never scored."""
