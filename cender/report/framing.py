"""A view that follows the head and keeps it level, so that a neuron stays put between volumes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from cender.core.types import Array, Recording

MARGIN = 6.0  # µm around the neurons
ASPECTS = (2.0, 3.2)  # the least and most width / height
USUAL = 90  # the percentage of volumes that fit the view without zooming out


def _turns(identified: Array) -> Array:
    """(T,) unit numbers that turn each volume's (T, N) positions most like the fullest one's."""
    found = ~np.isnan(identified)
    values = np.where(found, identified, 0).astype(complex)
    centres = values.sum(axis=1, keepdims=True) / found.sum(axis=1, keepdims=True).clip(min=1)
    centred = np.where(found, values - centres, 0)
    template = centred[found.sum(axis=1).argmax()]
    # Squaring doubles the angles, so that both ends of the long axis point one way.
    level = template * np.exp(-0.5j * np.angle((template**2).sum()))
    products = (centred.conj() * level).sum(axis=1)
    return np.where(products == 0, 1, np.exp(1j * np.angle(products)))


@dataclass(frozen=True)
class Framing:
    """The view of each volume. Positions are x + iy; nothing is mirrored."""

    centres: Array  # (T,) in the recording, µm
    turns: Array  # (T,) unit numbers
    widths: Array  # (T,) µm
    aspect: float

    @classmethod
    def of(cls, recording: Recording, neurons: pd.DataFrame, identified: Array) -> Self:
        """A volume without neurons is shown whole."""
        field, voxel = recording.extent, recording.voxel_size
        turns, t = _turns(identified), neurons["t"].to_numpy(np.int64)
        turned = (neurons["x"].to_numpy(float) + 1j * neurons["y"].to_numpy(float)) * turns[t]
        groups = pd.DataFrame({"x": turned.real, "y": turned.imag}).groupby(t)
        low, high = groups.min(), groups.max()
        sizes, used = (high - low).to_numpy() + 2 * MARGIN, low.index.to_numpy()
        usual = np.percentile(sizes, USUAL, axis=0) if len(used) else field
        aspect = round(float(np.clip(usual[0] / usual[1], *ASPECTS)), 2)

        centres = np.full(len(turns), complex(field[0] - voxel.x, field[1] - voxel.y) / 2)
        centres[used] = (low + high).to_numpy() / 2 @ [1, 1j] / turns[used]
        widths = np.full(len(turns), max(field[0], field[1] * aspect))
        tight = (sizes - MARGIN) * [1, aspect]  # half of the margin is given up before zooming out
        widths[used] = tight.max(axis=1).clip(min=max(usual[0], usual[1] * aspect))
        return cls(centres, turns, widths, aspect)

    def in_view(self, t: Array | int, positions: Array) -> Array:
        """From the view's centre, in widths of the view."""
        return (positions - self.centres[t]) * self.turns[t] / self.widths[t]

    def in_recording(self, t: int, places: Array) -> Array:
        return places * self.widths[t] / self.turns[t] + self.centres[t]
