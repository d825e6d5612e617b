"""What is measured in a recording: which channels, where, and when."""

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.types import UNKNOWN, Recording
from cender.io.tables import XYZ, has_neuron_numbers


def list_samples(
    neurons: pd.DataFrame, filled: pd.DataFrame | None, config: Config
) -> pd.DataFrame:
    """In the volumes with an id: all neurons, since those without one shine on the others too."""
    stated = neurons.get("confidence", pd.Series(np.nan, neurons.index))
    if not pd.api.types.is_numeric_dtype(stated):
        stated = pd.to_numeric(stated.astype(str).str.replace(",", "."), errors="coerce")
    doubted = (stated < config.traces.min_confidence).fillna(False).to_numpy(bool)
    places = neurons.filter(["t", "id", *XYZ]).assign(
        neuron=neurons["neuron"] if has_neuron_numbers(neurons) else -1,
        filled=False,
        doubted=doubted,
    )
    if config.traces.use_filled and filled is not None and len(filled):
        guessed = filled[["t", "id", *XYZ]].assign(neuron=-1, filled=True, doubted=False)
        places = pd.concat([places, guessed])
    places = places[places["t"].isin(places.loc[places["id"] != UNKNOWN, "t"])]
    return places.sort_values(["t", "id", *XYZ], ignore_index=True)


def build_times(recording: Recording) -> pd.DataFrame | None:
    t = np.arange(len(recording))
    return (
        pd.DataFrame({"t": t, "seconds": (t / recording.rate).round(6)}) if recording.rate else None
    )
