"""What holds for a whole recording: the size of its nuclei, and how its channels are aligned."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.types import Array, VoxelSize
from cender.traces.bleed_through import Shares
from cender.traces.blobs import Blobs
from cender.traces.fitting import NEIGHBOUR_RANGE, fit_with_neighbours, refine_blobs
from cender.traces.peaks import TYPICAL_SIGMAS, find_peaks

SIGMA_RANGE = (0.4, 3.0)  # times the typical sigmas
FEW_NUCLEI, MAX_OTHER_SPOTS = 30, 100  # with so few, granules help to align the channels
MAP_ENTRIES = [f"map_{to}_{part}" for to in "xyz" for part in ("x", "y", "z", "shift")]
MAP_FIT = ["map_pairs", "map_median_error"]


@dataclass(frozen=True)
class Calibration:
    sigmas: Array  # (3,) of a typical nucleus in the reference channel
    transform: Array | None = None  # None with one channel
    fit: dict[str, float] = field(default_factory=dict)  # how well the transform fits
    # The transforms of the channels after the first two, by role and in their order.
    further: dict[str, Array] = field(default_factory=dict)
    bleed_through: Shares = field(default_factory=dict)

    @property
    def transforms(self) -> list[Array | None]:
        """From the reference to each measured channel; None for itself."""
        return [None, self.transform, *self.further.values()]

    def to_table(self) -> pd.DataFrame:
        values = {"nucleus_sigma_xy": self.sigmas[0], "nucleus_sigma_z": self.sigmas[2]}
        if self.transform is not None:
            values |= dict(zip(MAP_ENTRIES, self.transform.ravel(), strict=True)) | self.fit
        for role, transform in self.further.items():
            values |= {
                f"{role}_{key}": v for key, v in zip(MAP_ENTRIES, transform.flat, strict=True)
            }
        values |= {f"bleed_{a}_into_{b}": share for (a, b), share in self.bleed_through.items()}
        rounded = np.round(list(values.values()), 6) + 0.0
        return pd.DataFrame({"quantity": list(values), "value": rounded})

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> Self:
        values = table.set_index("quantity")["value"]
        sigmas = values[["nucleus_sigma_xy", "nucleus_sigma_xy", "nucleus_sigma_z"]].to_numpy()
        prefixes = [
            key.removesuffix(MAP_ENTRIES[0]) for key in values.index if MAP_ENTRIES[0] in key
        ]
        maps = {
            prefix[:-1]: values[[prefix + key for key in MAP_ENTRIES]].to_numpy().reshape(3, 4)
            for prefix in prefixes
        }
        spills = filter(None, (re.fullmatch("bleed_(.+)_into_(.+)", key) for key in values.index))
        shares = {(spill[1], spill[2]): float(values[spill[0]]) for spill in spills}
        fit = values.reindex(MAP_FIT).dropna().to_dict()
        return cls(sigmas, maps.pop("", None), fit, maps, shares)


def estimate_sigmas(volume: Array, voxel: VoxelSize, centres: Array) -> Array:
    """Estimate the sigmas of the median nucleus."""
    limits = [np.maximum(k * TYPICAL_SIGMAS, 0.4 * np.array(voxel)) for k in SIGMA_RANGE]
    sigmas = TYPICAL_SIGMAS.clip(*limits)
    for _ in range(12):
        blobs = fit_with_neighbours(volume, voxel, Blobs.from_centres(centres, sigmas))
        change = np.median(np.log(blobs.sigmas[: len(centres)] / sigmas), axis=0)
        change[:2] = change[:2].mean()
        # Each step is damped to about half of the way.
        sigmas = (sigmas * np.exp(1.5 * change)).clip(*limits)
        if np.abs(change).max() < 0.01:
            break
    return sigmas


def fit_channel_centres(
    reference: Array, activity: Array, voxel: VoxelSize, nuclei: Blobs
) -> tuple[Array, Array]:
    """Fit the centres of the nuclei in the reference channel, and of all peaks in the other."""
    if len(nuclei) < FEW_NUCLEI:
        others = find_peaks(reference, voxel, nuclei.typical)[:MAX_OTHER_SPOTS]
        gaps = cdist(others, nuclei.centres).min(axis=1)
        nuclei = nuclei.extend(others[gaps > NEIGHBOUR_RANGE[0] * nuclei.typical.max()])
    peaks = find_peaks(activity, voxel, nuclei.typical)[: 3 * len(nuclei) + 50]
    spots = Blobs.from_centres(peaks, nuclei.typical)
    nuclei = fit_with_neighbours(reference, voxel, nuclei)
    for _ in range(2):
        spots = refine_blobs(activity, voxel, spots, np.arange(len(spots)))
    return refine_blobs(reference, voxel, nuclei, np.arange(len(nuclei))).centres, spots.centres
