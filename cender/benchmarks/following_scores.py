"""Scores of whole tracks. Every table has t, id, x, y and z in µm."""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cender.benchmarks.real_head.reference import XYZ, measure_contrast
from cender.core.types import UNKNOWN, Array, VoxelSize
from cender.evaluation.scores import calibration_error
from cender.geometry.assignment import match_by_gain

RADIUS = 2.0  # µm
FOLLOWED_SHARE = 0.9
JUMP = 2.0  # µm
NEIGHBOURS = 4  # with more, a lone row of three nuclei that truly swings counts as jumping
EMPTY_CONTRAST = 0.4  # grey levels, or the noise of one pixel of the restrained head


def select_tracks(neurons: pd.DataFrame) -> pd.DataFrame:
    return neurons[neurons["id"] != UNKNOWN]


def pair_nearby(tracks: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Return t, id and `other` for each two rows of a volume that are within the radius."""
    trees = [KDTree(np.c_[table[XYZ], 2 * RADIUS * table["t"]]) for table in (tracks, others)]
    pairs = trees[0].sparse_distance_matrix(trees[1], RADIUS, output_type="ndarray")
    return tracks[["t", "id"]].iloc[pairs["i"]].assign(other=others["id"].to_numpy()[pairs["j"]])


def match_tracks(tracks: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
    """Give each nucleus its best id, one to one. The result is indexed by nucleus.

    `share` is of the volumes that have the nucleus in view, and `own_share` of those with the id.
    A nucleus that no id comes near is left out.
    """
    pairs = pair_nearby(tracks, reference)
    counts = pd.crosstab(pairs["other"].to_numpy(), pairs["id"].to_numpy())
    shares = counts.to_numpy() / reference["id"].value_counts()[counts.index].to_numpy()[:, None]
    rows, columns = match_by_gain(shares + len(shares) * (shares >= FOLLOWED_SHARE))
    ids = counts.columns[columns]
    own = counts.to_numpy()[rows, columns] / tracks["id"].value_counts()[ids].to_numpy()
    matches = {"id": ids, "share": shares[rows, columns], "own_share": own}
    return pd.DataFrame(matches, counts.index[rows])


def find_followed(tracks: pd.DataFrame, reference: pd.DataFrame) -> pd.Series:
    """Return the id of each nucleus that is followed."""
    matches = match_tracks(tracks, reference)
    return matches["id"][matches["share"] >= FOLLOWED_SHARE]


def _find_owners(tracks: pd.DataFrame, reference: pd.DataFrame) -> pd.Series:
    """Return each nucleus's id, unless that id spends most of its time elsewhere."""
    matches = match_tracks(tracks, reference)
    return matches["id"][(matches["own_share"] > 0.5) | (matches["share"] >= FOLLOWED_SHARE)]


def find_duplicates(tracks: pd.DataFrame, reference: pd.DataFrame) -> list[int]:
    """List the ids that are mostly on a longer track, or on a nucleus that has another id."""
    lengths, owners = tracks["id"].value_counts(), _find_owners(tracks, reference)
    order = sorted(lengths.index, key=lambda id: id not in owners.to_numpy())  # then by length
    rank = {id: place for place, id in enumerate(order)}
    on_track, on_nucleus = pair_nearby(tracks, tracks), pair_nearby(tracks, reference)
    on_track = on_track[on_track["other"].map(rank) < on_track["id"].map(rank)]
    on_nucleus = on_nucleus[on_nucleus["other"].isin(owners.index) & ~on_nucleus["id"].isin(owners)]
    doubled = pd.concat([on_track, on_nucleus]).groupby("id")["t"].nunique()
    return doubled.index[doubled > lengths[doubled.index] / 2].tolist()


def measure_jumping(tracks: pd.DataFrame) -> float:
    """Return the share of steps that differ by over `JUMP` from the median of their neighbours'."""
    steps = tracks.merge(tracks.assign(t=tracks["t"] - 1), on=["t", "id"], suffixes=("", "_next"))
    jumps = []
    for _, volume in steps.groupby("t"):
        if len(volume) > 1:
            starts = volume[XYZ].to_numpy()
            moves = volume[[f"{axis}_next" for axis in XYZ]].to_numpy() - starts
            nearest = cdist(starts, starts).argsort(axis=1)[:, 1 : NEIGHBOURS + 1]
            jumps += list(np.linalg.norm(moves - np.median(moves[nearest], axis=1), axis=1) > JUMP)
    return float(np.mean(jumps)) if jumps else np.nan


def score_confidence(tracks: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    """Judge the rows that are on a nucleus, or whose id belongs to one that is in view."""
    owners = _find_owners(tracks, reference)
    pairs = pair_nearby(tracks, reference)
    due = reference.assign(id=reference["id"].map(owners)).dropna(subset="id")
    rows = pd.MultiIndex.from_frame(tracks[["t", "id"]])
    is_right, is_near, is_due = (
        rows.isin(pd.MultiIndex.from_frame(table[["t", "id"]].astype(int)))
        for table in (pairs[pairs["other"].map(owners) == pairs["id"]], pairs, due)
    )
    confidence, right = (
        tracks["confidence"].to_numpy()[is_near | is_due],
        is_right[is_near | is_due],
    )
    return {
        "confidence": float(confidence.mean()),
        "right": float(right.mean()),
        "calibration_error": calibration_error(confidence, right),
    }


def find_empty_ids(tracks: pd.DataFrame, volumes: Array, voxel: VoxelSize) -> list[int]:
    """List the ids that are on background, on haze, or on the blur above or below a nucleus.

    Haze is bright, but has no contrast. The blur has some, but far more in the next slice.
    """
    contrasts = np.zeros((len(tracks), 3))
    for t, rows in tracks.groupby("t").indices.items():
        places = tracks[XYZ].to_numpy()[rows, None] / voxel + [(0, 0, 0), (0, 0, -1), (0, 0, 1)]
        contrast = measure_contrast(volumes[t], voxel)
        contrasts[rows] = ndimage.map_coordinates(
            contrast, places.T[::-1], order=1, mode="nearest"
        ).T
    medians = pd.DataFrame(contrasts).groupby(tracks["id"].to_numpy()).median()
    is_empty = (medians[0] < EMPTY_CONTRAST) | (medians[0] < medians.max(axis=1) / 2)
    return medians.index[is_empty].tolist()


def score_tracks(tracks: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    """Return the scores that need the reference. `tracks` has `confidence`, and no unknown ids."""
    nuclei = reference["id"].nunique()
    return {
        "nuclei": nuclei,
        "ids": tracks["id"].nunique(),
        "followed": len(find_followed(tracks, reference)) / nuclei,
        "duplicates": len(find_duplicates(tracks, reference)),
        **score_confidence(tracks, reference),
    }
