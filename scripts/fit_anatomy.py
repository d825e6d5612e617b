"""Fit the simulator's head anatomy to the NeuroPAL heads of the WormID benchmark.

python scripts/fit_anatomy.py neuropal/heads.csv checkpoints/anatomy.csv
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from cender.core.types import Array

XYZ = ["x", "y", "z"]
MIN_ANIMALS = 15


def align_head(head: pd.DataFrame, mean: pd.DataFrame) -> pd.DataFrame:
    """Turn and shift the head onto the mean, by the names that they share."""
    names = head.index.intersection(mean.index)
    shared, target = head.loc[names], mean.loc[names]
    rotation = Rotation.align_vectors(target - target.mean(), shared - shared.mean())[0]
    moved = (head - shared.mean()).to_numpy() @ rotation.as_matrix().T + target.mean().to_numpy()
    return pd.DataFrame(moved, head.index, XYZ)


def compute_residuals(head: pd.DataFrame, mean: pd.DataFrame) -> pd.DataFrame:
    """Return what is left of each nucleus's displacement without size, shear and bending."""
    names = head.index.intersection(mean.index)
    shared = head.loc[names].to_numpy()
    basis = np.column_stack(
        [np.ones(len(shared)), shared, shared[:, :1] * shared, shared[:, 0] ** 3]
    )
    return mean.loc[names] - basis @ np.linalg.lstsq(basis, mean.loc[names])[0]


def find_body_axes(mean: pd.DataFrame) -> Array:
    """Return as rows the directions towards the tail, across the body, and from left to right."""
    lefts = [name for name in mean.index if name.endswith("L") and name[:-1] + "R" in mean.index]
    left, right = mean.loc[lefts].to_numpy(), mean.loc[[n[:-1] + "R" for n in lefts]].to_numpy()
    across = (right - left).mean(axis=0)
    # Bilateral pairs surround the pharynx; the ventral cord would tilt the long axis.
    middles = (left + right) / 2
    along = np.linalg.svd(middles - middles.mean(axis=0))[2][0]
    along *= np.sign(along @ (mean.loc["AIZL"] - mean.loc["IL1L"]))
    across -= along * (along @ across)
    across /= np.linalg.norm(across)
    return np.array([along, np.cross(across, along), across])


def fit_anatomy(table: pd.DataFrame) -> pd.DataFrame:
    named = table.dropna(subset="name").drop_duplicates(["animal", "name"], keep=False)
    named = named[named.groupby("name")["animal"].transform("size") >= MIN_ANIMALS]
    heads = [head.set_index("name")[XYZ] for _, head in named.groupby("animal")]
    mean = max(heads, key=len)
    for _ in range(10):
        mean = pd.concat([align_head(head, mean) for head in heads]).groupby("name").median()
    mean = pd.DataFrame((mean - mean.mean()).to_numpy() @ find_body_axes(mean).T, mean.index, XYZ)
    residuals = pd.concat([compute_residuals(align_head(head, mean), mean) for head in heads])
    # From the median deviation, since some names in any annotation are wrong.
    spread = 1.4826 * residuals.abs().groupby("name").median()
    seen = named.groupby("name").size().rename("animals")
    return pd.concat([mean, spread.add_prefix("sd_"), seen], axis=1).sort_values("x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    fit_anatomy(pd.read_csv(arguments.heads)).to_csv(arguments.out, float_format="%.2f")


if __name__ == "__main__":
    main()
