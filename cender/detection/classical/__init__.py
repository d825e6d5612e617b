"""Detectors that need no training (docs/classical-detectors.md)."""
