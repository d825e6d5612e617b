"""Neuron Registration Vector Encoding (Nguyen et al. 2017)."""
