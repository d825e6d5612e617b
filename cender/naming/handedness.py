"""Deciding which of a table's heads are mirror images, from the evidence of all of them."""

import numpy as np
from scipy.special import expit, log_expit, softmax

from cender.core.types import Array

# The share of a table's heads that may be mirrored, and the prior of each share. One microscope
# gives all its heads one handedness, but a table may also hold a stray, or several labs' heads.
MIRRORED_SHARES = np.array([0.002, 0.1, 0.5, 0.9, 0.998])
SHARE_PRIORS = np.array([0.46, 0.02, 0.04, 0.02, 0.46])


def pool_handedness(evidence: Array) -> Array:
    """Return each head's chance of being mirrored, from the (heads,) log odds of each by itself."""
    shares, own = MIRRORED_SHARES[:, None], np.asarray(evidence, float)
    fits = np.logaddexp(np.log(shares) + log_expit(own), np.log1p(-shares) + log_expit(-own))
    posterior = softmax(np.log(SHARE_PRIORS) + fits.sum(axis=1))
    return posterior @ expit(own + np.log(shares) - np.log1p(-shares))
