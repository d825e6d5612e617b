"""What an animal's nuclei are like, against which each candidate is judged."""

import numpy as np

from cender.core.types import Array
from cender.detection.dense.network import UNIT_SIZE


def typical_nucleus(sizes: Array, brightness: Array, weights: Array) -> Array:
    """The median width, depth and brightness, and how many times as wide a large nucleus is.

    The spread is taken from the large ones, because granules hide among the small.
    """
    if not len(weights):
        return np.array([*UNIT_SIZE, 0.5, 1.15])
    traits = np.column_stack([sizes, brightness])
    median, large = np.quantile(traits, [0.5, 0.85], 0, weights=weights, method="inverted_cdf")
    return np.append(median, large[0] / median[0])
