"""The order of the heat map's rows."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from cender.core.types import Array

LEAST_SAMPLES = 3
DOUBT = 5  # samples; the correlation of traces that share this few counts half
MOST_FOR_BEST_ORDER = 400  # turning the branches of the tree takes cubic time


def _correlations(activity: Array) -> Array:
    """Of each pair of columns, over the volumes in which both have a sample."""
    present = (~np.isnan(activity)).astype(float)
    # One wild ratio should not decide where a neuron goes.
    tamed = activity.clip(*np.nanpercentile(activity, [1, 99], axis=0, method="nearest"))
    values = np.nan_to_num(tamed - np.nanmean(tamed, axis=0))
    shared, sums = present.T @ present, values.T @ present
    means = sums / shared.clip(min=1)
    covariance = values.T @ values - means * sums.T
    variance = ((values**2).T @ present - means * sums).clip(min=1e-12)
    return (covariance / np.sqrt(variance * variance.T)).clip(-1, 1) * shared / (shared + DOUBT)


def by_similarity(activity: Array) -> Array:
    """The columns of (T, N) `activity`, alike ones together and nearly empty ones last."""
    enough = (~np.isnan(activity)).sum(axis=0) >= LEAST_SAMPLES
    columns = np.flatnonzero(enough)
    if len(columns) > 2:
        # Rounded, since the last digits of a matrix product depend on the number of threads.
        distances = squareform(1 - _correlations(activity[:, columns]), checks=False).round(5)
        tree = linkage(distances, "average", optimal_ordering=len(columns) <= MOST_FOR_BEST_ORDER)
        columns = columns[leaves_list(tree)]
    return np.r_[columns, np.flatnonzero(~enough)]
