"""Coherent point drift to a template."""
