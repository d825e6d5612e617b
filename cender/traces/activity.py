"""From intensities to activity (Eq 11)."""

import logging

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from cender.core.types import Array
from cender.traces.settings import TraceSettings

WARNING_FRACTION = 0.05  # of the samples
# Why a sample is left out of the traces, with advice. The first that applies is given.
FLAGS = {
    "unreadable": "",
    "outside": "they lie outside the volume in one channel; see calibration.csv.",
    "saturated": "the camera clipped them. traces.saturation=null keeps them.",
    "low_confidence": "their identity is doubtful. Correct it, or lower traces.min_confidence.",
    "faint": "the reference channel does not show them above its noise. Check the positions, or "
    "measure the activity channel alone with traces.motion=null.",
}
TIME_SCALES = (1, 2, 4, 8, 16)  # volumes; what changes more slowly is never taken for noise
MAX_SEGMENTS = 10
MIN_SEGMENT_LENGTH = 5  # volumes

log = logging.getLogger(__name__)


def decode_flags(intensities: pd.DataFrame) -> pd.DataFrame:
    words = np.array([*FLAGS, np.nan], object)
    return intensities.assign(flag=pd.Series(words[intensities["flag"]], dtype=object))


def warn_of_empty_samples(intensities: pd.DataFrame, settings: TraceSettings) -> None:
    for flag, share in (intensities["flag"].value_counts() / len(intensities)).items():
        if share > WARNING_FRACTION and FLAGS[flag]:
            log.warning("%.0f%% of the samples are left empty: %s", 100 * share, FLAGS[flag])
    role = "activity" if "activity" in intensities else "reference"
    usable = intensities.loc[intensities["flag"].isna(), ["id", f"{role}_signal", f"{role}_error"]]
    baselines = usable.groupby("id").quantile(settings.baseline_percentile / 100)
    if len(dark := baselines.index[baselines.iloc[:, 0] <= baselines.iloc[:, 1]]):
        log.warning(
            "%d neuron(s), such as id %d, are not above the background at rest, so their traces "
            "are empty or of uncertain size; intensities.csv has their light as it was measured.",
            len(dark),
            dark[0],
        )


def _split_bands(series: Array, mode: str = "reflect") -> tuple[Array, Array]:
    """The series smoothed not at all and at each scale, and the power between each two."""
    smoothed = np.array([series, *(gaussian_filter1d(series, s, mode=mode) for s in TIME_SCALES)])
    return smoothed, (np.diff(smoothed, axis=0) ** 2).sum(axis=1)


_WHITE_NOISE_POWERS = _split_bands(np.eye(1, 257, 128)[0], "constant")[1]


def _denoise_series(series: Array, noise_variance: float) -> Array:
    smoothed, powers = _split_bands(series)
    noise = noise_variance * len(series) * _WHITE_NOISE_POWERS
    # Slower changes are kept at least as much as faster ones, so the result is an average of
    # the samples, and positive like them.
    kept = np.maximum.accumulate(1 - np.minimum(noise / np.maximum(powers, 1e-300), 1))
    return smoothed[-1] - kept @ np.diff(smoothed, axis=0)


def denoise(signals: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """A Wiener filter for each neuron: of the changes at each time scale, it keeps the share that
    the measured noise does not explain. In the reference channel, that is the motion artefact."""
    values, variances = (
        signals.to_numpy(float, copy=True),
        (errors**2).where(signals.notna()).mean(),
    )
    for series, variance in zip(values.T, variances, strict=True):
        if (seen := ~np.isnan(series)).any():
            series[seen] = _denoise_series(series[seen], variance)
    return pd.DataFrame(values, signals.index, signals.columns)


def _fit_bleaching_rates(signals: pd.DataFrame, percentile: float) -> pd.Series:
    """Per volume: the median slope between the logarithms of any two stretches' baselines."""
    stretches = min(MAX_SEGMENTS, len(signals) // MIN_SEGMENT_LENGTH)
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


def correct_bleaching(signals: pd.DataFrame, percentile: float, shared: bool) -> pd.DataFrame:
    """Divided by an exponential decay: each neuron's own, or the median neuron's."""
    rates = _fit_bleaching_rates(signals, percentile)
    if rates.isna().all():
        log.warning(
            "Bleaching is not corrected: that needs at least %d volumes with samples.",
            2 * MIN_SEGMENT_LENGTH,
        )
        return signals
    typical = rates.median()
    rates = pd.Series(typical, rates.index) if shared else rates.fillna(typical)
    return signals * np.exp(np.outer(signals.index, rates))


def compute_traces(
    intensities: pd.DataFrame, volumes: int, settings: TraceSettings
) -> pd.DataFrame:
    """A row for each t and a column for each id: ΔR/R0, or ΔF/F0 of a single channel.

    A sample is NaN if the neuron was not seen or is flagged; all are if the baseline is no light.
    """
    ids, columns = np.unique(intensities["id"], return_inverse=True)
    usable = intensities["flag"].isna().to_numpy()

    def by_neuron(name: str) -> pd.DataFrame:
        table = np.full((volumes, len(ids)), np.nan)
        table[intensities["t"], columns] = intensities[name].where(usable)
        return pd.DataFrame(table, pd.Index(np.arange(volumes), name="t"), ids)

    signals = by_neuron("activity_signal" if "activity" in intensities else "reference_signal")
    if "activity" in intensities and settings.motion:
        reference = by_neuron("reference_signal")
        if settings.motion == "denoised":
            reference = denoise(reference, by_neuron("reference_error"))
        signals /= reference
    if settings.bleaching:
        signals = correct_bleaching(
            signals, settings.baseline_percentile, settings.bleaching == "shared"
        )
    baseline = signals.quantile(settings.baseline_percentile / 100)
    return signals / baseline.where(baseline > 0) - 1
