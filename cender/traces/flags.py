"""Samples and traces that cannot be trusted, and what to tell the user of them."""

import logging

import numpy as np
import pandas as pd

from cender.traces.settings import TraceSettings

WORTH_A_WARNING = 0.05  # of the samples
# Why a sample is left out of the traces, with advice. The first that applies is given.
FLAGS = {
    "unreadable": "",
    "outside": "they lie outside the volume in one channel; see calibration.csv.",
    "saturated": "the camera clipped them. traces.saturation=null keeps them.",
    "low_confidence": "their identity is doubtful. Correct it, or lower traces.min_confidence.",
    "faint": "the reference channel does not show them above its noise. Check the positions, or "
    "measure the activity channel alone with traces.motion=null.",
}

log = logging.getLogger(__name__)


def with_flags_in_words(intensities: pd.DataFrame) -> pd.DataFrame:
    words = np.array([*FLAGS, np.nan], object)
    return intensities.assign(flag=pd.Series(words[intensities["flag"]], dtype=object))


def warn_of_losses(intensities: pd.DataFrame, settings: TraceSettings) -> None:
    for flag, share in (intensities["flag"].value_counts() / len(intensities)).items():
        if share > WORTH_A_WARNING and FLAGS[flag]:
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
