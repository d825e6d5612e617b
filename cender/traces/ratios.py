"""From intensities to activity (Eq 11)."""

import numpy as np
import pandas as pd

from cender.traces.corrections import denoised, unbleached
from cender.traces.settings import TraceSettings


def relative_change(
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
            reference = denoised(reference, by_neuron("reference_error"))
        signals /= reference
    if settings.bleaching:
        signals = unbleached(signals, settings.baseline_percentile, settings.bleaching == "shared")
    baseline = signals.quantile(settings.baseline_percentile / 100)
    return signals / baseline.where(baseline > 0) - 1
