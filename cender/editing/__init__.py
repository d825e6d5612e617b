"""Correcting and labelling neurons, without a window."""
