"""From measured intensities to activity (Eq 11). Flagged and missing samples are NaN."""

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
    "flash": "light from outside raised the background of their slices.",
    "saturated": "the camera clipped them. traces.saturation=null keeps them.",
    "low_confidence": "their identity is doubtful. Correct it, or lower traces.min_confidence.",
    "faint": "the reference or denominator does not show them above its noise. Check the "
    "positions, or measure the activity channel alone with traces.motion=null.",
    "blank": "their slices are dark, or have pixels without data.",
}
TIME_SCALES = (1, 2, 4, 8, 16)  # volumes; what changes more slowly is never taken for noise
MAX_SEGMENTS = 10
MIN_SEGMENT_LENGTH = 5  # volumes
LIVE_BASELINE_VOLUMES = 1000  # the latest, so that memory is bounded and bleaching fades out

log = logging.getLogger(__name__)


def choose_divisor(intensities: pd.DataFrame) -> str:
    """Return the role of the channel that the activity channel is divided by."""
    return "denominator" if "denominator_signal" in intensities else "reference"


def decode_flags(intensities: pd.DataFrame) -> pd.DataFrame:
    words = np.array([*FLAGS, np.nan], object)
    return intensities.assign(flag=pd.Series(words[intensities["flag"]], dtype=object))


def warn_of_empty_samples(intensities: pd.DataFrame, settings: TraceSettings) -> None:
    for flag, share in (intensities["flag"].value_counts() / len(intensities)).items():
        if share > WARNING_FRACTION and FLAGS[flag]:
            log.warning("%.0f%% of the samples are left empty: %s", 100 * share, FLAGS[flag])
    role = "activity" if "activity_signal" in intensities else "reference"
    usable, share = intensities["flag"].isna(), settings.baseline_percentile / 100
    signals, errors = (
        intensities[f"{role}_{part}"].where(usable).groupby(intensities["id"]).quantile(share)
        for part in ("signal", "error")
    )
    if len(dark := signals.index[signals <= errors]):
        log.warning(
            "%d neuron(s), such as id %d, are not above the background at rest, so their traces "
            "are empty or of uncertain size; intensities.csv has their light as it was measured.",
            len(dark),
            dark[0],
        )


def _split_bands(series: Array, mode: str = "reflect") -> tuple[Array, Array]:
    """Return the series unsmoothed and smoothed at each scale, and the power between scales."""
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
    """Wiener-filter each neuron, keeping at each time scale the share that is not measured noise.

    In the reference channel, what remains is the motion artefact.
    """
    values = signals.to_numpy(float, copy=True)
    variances = (errors**2).where(signals.notna()).mean()
    for series, variance in zip(values.T, variances, strict=True):
        if (seen := ~np.isnan(series)).any():
            series[seen] = _denoise_series(series[seen], variance)
    return pd.DataFrame(values, signals.index, signals.columns)


def _fit_bleaching_rates(signals: pd.DataFrame, percentile: float) -> pd.Series:
    """Return decay per volume: the median slope between any two segments' log baselines."""
    count = min(MAX_SEGMENTS, len(signals) // MIN_SEGMENT_LENGTH)
    if count < 2:
        return pd.Series(np.nan, signals.columns)
    segment = np.arange(len(signals)) * count // len(signals)
    baselines = signals.groupby(segment).quantile(percentile / 100)
    levels = np.log(baselines.where(baselines > 0).to_numpy())
    times = signals.notna().mul(signals.index, axis=0).where(signals.notna())
    middles = times.groupby(segment).mean().to_numpy(float)
    early, late = np.triu_indices(count, 1)
    slopes = (levels[early] - levels[late]) / (middles[late] - middles[early])
    return pd.DataFrame(slopes, columns=signals.columns).median()


def correct_bleaching(signals: pd.DataFrame, percentile: float, shared: bool) -> pd.DataFrame:
    """Divide by an exponential decay: the median neuron's if `shared`, or else each neuron's."""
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


def compute_traces(samples: pd.DataFrame, volumes: int, settings: TraceSettings) -> pd.DataFrame:
    """Turn the intensities into ΔR/R0, or ΔF/F0 of one channel, with a column for each id.

    A missing or flagged sample is NaN, and so is a whole trace whose baseline is not positive.
    """
    columns, ids = pd.factorize(samples["id"].to_numpy(), sort=True)
    usable, percentile = samples["flag"].isna().to_numpy(), settings.baseline_percentile

    def pivot(name: str) -> pd.DataFrame:
        table = np.full((volumes, len(ids)), np.nan)
        table[samples["t"], columns] = samples[name].where(usable)
        return pd.DataFrame(table, pd.Index(np.arange(volumes), name="t"), ids)

    signals = pivot("activity_signal" if "activity_signal" in samples else "reference_signal")
    if "activity_signal" in samples and settings.motion:
        divisor = pivot(f"{choose_divisor(samples)}_signal")
        divisor = divisor.where(divisor > 0)  # as it may not be, once bleed-through is taken away
        if settings.motion == "denoised":
            divisor = denoise(divisor, pivot(f"{choose_divisor(samples)}_error"))
        signals /= divisor
    if settings.bleaching:
        signals = correct_bleaching(signals, percentile, settings.bleaching == "shared")
    baseline = signals.quantile(percentile / 100)
    return signals / baseline.where(baseline > 0) - 1


class RunningActivity:
    """ΔR/R0 or ΔF/F0 as the volumes come, with a baseline from the latest samples."""

    def __init__(self, settings: TraceSettings) -> None:
        self._settings, self._count = settings, 0
        self._rows: dict[int, int] = {}  # by id
        self._latest = np.empty((0, LIVE_BASELINE_VOLUMES), np.float32)

    def add(self, samples: pd.DataFrame) -> Array:
        """Return the activity for each row of one volume's intensities."""
        signal = "activity_signal" if "activity_signal" in samples else "reference_signal"
        values = np.where(samples["flag"].isna(), samples[signal], np.nan)
        if "ratio" in samples and self._settings.motion:
            divisor = samples[f"{choose_divisor(samples)}_signal"]
            values /= divisor.where(divisor > 0).to_numpy()
        rows = [self._rows.setdefault(id, len(self._rows)) for id in samples["id"].tolist()]
        if new := len(self._rows) - len(self._latest):
            self._latest = np.pad(self._latest, ((0, new), (0, 0)), constant_values=np.nan)
        column, self._count = self._count % LIVE_BASELINE_VOLUMES, self._count + 1
        self._latest[:, column] = np.nan
        self._latest[rows, column] = values
        ordered = np.sort(self._latest[rows, : self._count])  # NaN goes last
        ranks = (np.isfinite(ordered).sum(axis=1) - 1).clip(0) * self._settings.baseline_percentile
        (below, share), each = np.divmod(ranks / 100, 1), np.arange(len(rows))
        low, high = (ordered[each, rank.astype(int)] for rank in (below, below + (share > 0)))
        baseline = low + share * (high - low)
        return values / np.where(baseline > 0, baseline, np.nan) - 1
