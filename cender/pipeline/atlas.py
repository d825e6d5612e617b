"""Building the median atlas of Skuhersky et al. 2022 from named animals."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cender.inputs.atlas import WHOLE_BODY_LENGTH, build_atlas
from cender.io.tables import DECIMALS, XYZ, VolumeKey
from cender.naming.atlas import Atlas, clean_names
from cender.naming.heads import Head
from cender.naming.published.median_atlas import MedianAtlas, build_median_atlas, merge_finer_atlas

Animals = dict[VolumeKey, Head]


def _build_medians(animals: Animals) -> MedianAtlas:
    worms = [(list(clean_names(head.names)), head.positions) for head in animals.values()]
    whole_bodies = all(np.ptp(positions[:, 0]) > WHOLE_BODY_LENGTH for _, positions in worms)
    return build_median_atlas(worms, whole_bodies)


def build_published_atlas(animals: Animals, finer: Iterable[Animals]) -> tuple[Atlas, pd.DataFrame]:
    """Return the atlas and its table, in the frame of the best-named animal."""
    medians = _build_medians(animals)
    for part in finer:
        medians = merge_finer_atlas(medians, _build_medians(part))
    columns = [*XYZ, *(f"sd_{axis}" for axis in XYZ)]
    table = pd.DataFrame(np.hstack([medians.positions, medians.spread]), columns=columns)
    table.insert(0, "name", medians.names)
    one_animal = Head(medians.positions, None, medians.names.astype(object))
    table = table.assign(animals=medians.counts).round(DECIMALS)
    return build_atlas({"the median animal": one_animal}), table
