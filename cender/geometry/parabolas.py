"""The place of a peak between samples."""

from cender.core.types import Array


def vertex(before: Array, at: Array, after: Array) -> Array:
    """Where the parabola through a highest sample and its neighbours peaks, in steps from it."""
    return (after - before) / (2 * (2 * at - before - after)).clip(1e-30)
