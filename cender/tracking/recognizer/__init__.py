"""The network that recognizes a neuron by the positions of its neighbours (Wu et al. 2022)."""
