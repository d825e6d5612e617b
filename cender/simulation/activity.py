"""Calcium activity: brain-wide states, as in real heads, plus each neuron's own events."""

import numpy as np
from scipy.signal import lfilter

from cender.core.types import Array

STATES = 4
STATE_SECONDS = 6.0
EVENT_SECONDS = 10.0
DECAY_SECONDS = 1.2
WARM_UP_SECONDS = 20.0


def calcium(volumes: int, neurons: int, rate: float, rng: np.random.Generator) -> Array:
    """(T, N) ΔF/F, of order 1. A longer recording begins with the shorter one."""
    tuning = rng.dirichlet(np.full(STATES, 0.25), neurons).T
    amplitude = np.exp(rng.normal(0, 0.4, neurons))
    warm_up = round(WARM_UP_SECONDS * rate)
    draws = rng.random((warm_up + volumes, 2 + neurons))

    step = np.arange(len(draws))
    last_switch = np.maximum.accumulate(np.where(draws[:, 0] < 1 / (STATE_SECONDS * rate), step, 0))
    state = (draws[last_switch, 1] * STATES).astype(int)
    events = draws[:, 2:] < 1 / (EVENT_SECONDS * rate)
    kept = np.exp(-1 / (DECAY_SECONDS * rate))
    drive = (1 - kept) * tuning[state] + 0.7 * events
    return amplitude * lfilter([1], [1, -kept], drive, axis=0)[warm_up:]
