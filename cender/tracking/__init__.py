"""Giving each neuron its identity. Every tracker follows the protocol in `base`."""
