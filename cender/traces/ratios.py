"""From intensities to activity (Eq 11)."""

import numpy as np
import pandas as pd


def relative_change(intensities: pd.DataFrame, volumes: int, percentile: float) -> pd.DataFrame:
    """A row for each t and a column for each id: ΔR/R0, or ΔF/F0 without an activity channel.

    A sample is NaN if the neuron was not seen, or if what it is divided by is not above background.
    """
    signal = intensities["reference"] - intensities["reference_background"]
    if "activity" in intensities:
        signal = (intensities["activity"] - intensities["activity_background"]) / signal[signal > 0]
    table = intensities.assign(signal=signal).pivot(index="t", columns="id", values="signal")
    table = table.reindex(pd.Index(np.arange(volumes), name="t")).rename_axis(columns=None)
    baseline = table.quantile(percentile / 100)
    return table / baseline.where(baseline > 0) - 1
