"""The atlas of Skuhersky et al. 2022, from tables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cender.io.tables import DECIMALS, XYZ, VolumeKey
from cender.naming.atlas import Atlas
from cender.naming.cell_names import certain
from cender.naming.heads import Head
from cender.naming.published.median_atlas import MedianAtlas, median_atlas, with_finer
from cender.pipeline.atlases import WHOLE_BODY, atlas_of

Animals = dict[VolumeKey, Head]


def _medians(animals: Animals) -> MedianAtlas:
    worms = [(list(certain(it.names)), it.positions) for it in animals.values()]
    return median_atlas(
        worms, all(np.ptp(it.positions[:, 0]) > WHOLE_BODY for it in animals.values())
    )


def published_atlas(animals: Animals, finer: Iterable[Animals]) -> tuple[Atlas, pd.DataFrame]:
    """And its table, in the frame of the best-named animal."""
    medians = _medians(animals)
    for part in finer:
        medians = with_finer(medians, _medians(part))
    columns = [*XYZ, *(f"sd_{axis}" for axis in XYZ)]
    table = pd.DataFrame(np.hstack([medians.positions, medians.spread]), columns=columns)
    table.insert(0, "name", medians.names)
    one_animal = Head(medians.positions, None, medians.names.astype(object))
    table = table.assign(animals=medians.counts).round(DECIMALS)
    return atlas_of({"the median animal": one_animal}), table
