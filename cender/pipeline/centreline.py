"""A behaviour movie as users hand it over, and what is said of its centrelines."""

import logging

import numpy as np
import pandas as pd

from cender.core.types import Recording
from cender.posture.centrelines import Centrelines

POOR_FIT_ENERGY = 4.0  # times a free animal's usual energy; the coils of real movies stay below

log = logging.getLogger(__name__)


def build_frame_table(found: Centrelines, rate: float | None) -> pd.DataFrame:
    t = np.arange(len(found.points))
    return pd.DataFrame(
        {
            "t": t,
            "seconds": (t / (rate or np.nan)).round(6),
            "brightness": found.brightness,
            "touching": found.touching,
            "misfit": found.costs.round(2),
        }
    )


def warn_of_poor_frames(found: Centrelines, movie: Recording) -> None:
    x, y, (columns, rows, _) = found.points.real, found.points.imag, movie.extent
    room = np.min([x, y, columns - 1 - x, rows - 1 - y], axis=(0, 2))
    for frames, doubt in (
        (np.isnan(found.costs), "show no animal, and have no centreline"),
        (room < found.widths.max() / 2, "have the animal at their edge, where it may be cut off"),
        (found.costs > POOR_FIT_ENERGY, "are fitted poorly; see misfit in frames.csv"),
    ):
        if frames.any():
            log.warning(
                "%d of the %d frames, from t=%d, %s.",
                frames.sum(),
                len(frames),
                frames.argmax(),
                doubt,
            )
