"""Stages 2 and 3: the detectors, each behind the `Finder` protocol."""
