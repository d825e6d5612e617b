"""Corrections of (T, neurons) signals, in which missing samples are NaN."""

import logging

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from cender.core.types import Array

SCALES = (1, 2, 4, 8, 16)  # volumes; what changes more slowly is never taken for noise
STRETCHES = 10
LEAST_STRETCH = 5  # volumes

log = logging.getLogger(__name__)


def _band_powers(series: Array, mode: str = "reflect") -> tuple[Array, Array]:
    """The series smoothed not at all and at each scale, and the power between each two."""
    smoothed = np.array([series, *(gaussian_filter1d(series, s, mode=mode) for s in SCALES)])
    return smoothed, (np.diff(smoothed, axis=0) ** 2).sum(axis=1)


_NOISE_SHARES = _band_powers(np.eye(1, 257, 128)[0], "constant")[1]


def _denoised(series: Array, noise_variance: float) -> Array:
    smoothed, powers = _band_powers(series)
    noise = noise_variance * len(series) * _NOISE_SHARES
    # Slower changes are kept at least as much as faster ones, so the result is an average of
    # the samples, and positive like them.
    kept = np.maximum.accumulate(1 - np.minimum(noise / np.maximum(powers, 1e-300), 1))
    return smoothed[-1] - kept @ np.diff(smoothed, axis=0)


def denoised(signals: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """A Wiener filter for each neuron: of the changes at each time scale, it keeps the share that
    the measured noise does not explain. In the reference channel, that is the motion artefact."""
    values, variances = (
        signals.to_numpy(float, copy=True),
        (errors**2).where(signals.notna()).mean(),
    )
    for series, variance in zip(values.T, variances, strict=True):
        if (seen := ~np.isnan(series)).any():
            series[seen] = _denoised(series[seen], variance)
    return pd.DataFrame(values, signals.index, signals.columns)


def bleaching_rates(signals: pd.DataFrame, percentile: float) -> pd.Series:
    """Per volume: the median slope between the logarithms of any two stretches' baselines."""
    stretches = min(STRETCHES, len(signals) // LEAST_STRETCH)
    if stretches < 2:
        return pd.Series(np.nan, signals.columns)
    stretch = np.arange(len(signals)) * stretches // len(signals)
    baselines = signals.groupby(stretch).quantile(percentile / 100)
    levels = np.log(baselines.where(baselines > 0).to_numpy())
    times = signals.notna().mul(signals.index, axis=0).where(signals.notna())
    middles = times.groupby(stretch).mean().to_numpy(float)
    early, late = np.triu_indices(stretches, 1)
    slopes = (levels[early] - levels[late]) / (middles[late] - middles[early])
    return pd.DataFrame(slopes, columns=signals.columns).median()


def unbleached(signals: pd.DataFrame, percentile: float, shared: bool) -> pd.DataFrame:
    """Divided by an exponential decay: each neuron's own, or the median neuron's."""
    rates = bleaching_rates(signals, percentile)
    if rates.isna().all():
        log.warning(
            "Bleaching is not corrected: that needs at least %d volumes with samples.",
            2 * LEAST_STRETCH,
        )
        return signals
    typical = rates.median()
    rates = pd.Series(typical, rates.index) if shared else rates.fillna(typical)
    return signals * np.exp(np.outer(signals.index, rates))
