"""The table of a behaviour movie's frames, and warnings about their centrelines."""

import logging

import numpy as np
import pandas as pd

from cender.core.types import Recording
from cender.posture.centrelines import Centrelines

POOR_FIT_ENERGY = 4.0  # times a free animal's typical energy; the coils of real movies stay below

log = logging.getLogger(__name__)


def build_frame_table(centrelines: Centrelines, rate: float | None) -> pd.DataFrame:
    t = np.arange(len(centrelines.points))
    return pd.DataFrame(
        {
            "t": t,
            "seconds": (t / (rate or np.nan)).round(6),
            "brightness": centrelines.brightness,
            "touching": centrelines.touching,
            "misfit": centrelines.costs.round(2),
        }
    )


def warn_of_poor_frames(centrelines: Centrelines, movie: Recording) -> None:
    x, y, (columns, rows, _) = centrelines.points.real, centrelines.points.imag, movie.extent
    margin = np.min([x, y, columns - 1 - x, rows - 1 - y], axis=(0, 2))
    at_edge = margin < centrelines.widths.max() / 2
    for frames, problem in (
        (np.isnan(centrelines.costs), "show no animal, and have no centreline"),
        (at_edge, "have the animal at their edge, where it may be cut off"),
        (centrelines.costs > POOR_FIT_ENERGY, "are fitted poorly; see misfit in frames.csv"),
    ):
        if frames.any():
            count, first = frames.sum(), frames.argmax()
            log.warning("%d of the %d frames, from t=%d, %s.", count, len(frames), first, problem)
