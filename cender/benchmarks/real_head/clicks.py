"""A user who finds nuclei missing from the results, and clicks each of them once."""

import numpy as np
import pandas as pd

from cender.benchmarks.following_scores import FOLLOWED_SHARE, RADIUS, pair_nearby
from cender.benchmarks.real_head.recording import Head
from cender.benchmarks.real_head.reference import XYZ
from cender.core.types import UNKNOWN

CLICK_ERROR = 0.5  # µm, the root mean square distance from the reference
UNMOVED = 0.5  # µm


def remove_nuclei(neurons: pd.DataFrame, ids: pd.Series, reference: pd.DataFrame) -> pd.DataFrame:
    """Remove the nuclei that index `ids`: their ids' rows, and rows without an id on them."""
    near = pair_nearby(neurons, reference[reference["id"].isin(ids.index)])
    kept = neurons.drop(near.index[near["id"] == UNKNOWN])
    return kept[~kept["id"].isin(ids)].reset_index(drop=True)


def choose_clicks(
    head: Head, nuclei: pd.Index, first_id: int, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a click on each nucleus in a random volume, and their true tracks, under new ids."""
    wanted = head.reference[head.reference["id"].isin(nuclei)]
    wanted = wanted.assign(id=first_id + nuclei.get_indexer(wanted["id"]))
    clicks = wanted.groupby("id").sample(random_state=random).reset_index(drop=True)
    places = clicks[XYZ].to_numpy() + random.normal(0, CLICK_ERROR / np.sqrt(3), (len(clicks), 3))
    clicks[XYZ] = places.clip(0, (np.array(head.volumes.shape[:0:-1]) - 1) * head.voxel)
    return clicks, wanted


def _is_kept(wanted: pd.DataFrame, tracks: pd.DataFrame, radius: float) -> pd.Series:
    """Say for each wanted row whether `tracks` has its id there."""
    found = wanted[["t", "id"]].merge(tracks, "left", ["t", "id"])
    distances = np.linalg.norm(found[XYZ].to_numpy() - wanted[XYZ].to_numpy(), axis=1)
    return pd.Series(distances <= radius, wanted["id"])


def score_clicks(
    tracks: pd.DataFrame, wanted: pd.DataFrame, others: pd.DataFrame
) -> dict[str, float]:
    """`wanted` has the true tracks under the clicked ids, and `others` the rest of the input."""
    shares = _is_kept(wanted, tracks, RADIUS).groupby("id").mean()
    return {
        "clicked": len(shares),
        "followed": int((shares >= FOLLOWED_SHARE).sum()),
        "worst": float(shares.min()),
        "unchanged": float(_is_kept(others, tracks, UNMOVED).mean()),
        "new_ids": len({*tracks["id"]} - {*wanted["id"], *others["id"]}),
    }
