"""Ordered neurons in 2D movies (Parag et al.)."""
