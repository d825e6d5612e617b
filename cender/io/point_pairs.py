"""Tables of points seen in two images: beads in both channels, or landmarks in both cameras."""

from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.centrelines import Table, open_posture_table
from cender.io.sheets import Sheet

CHANNEL_ROLES = ("reference", "activity")
BEAD_COLUMNS = [f"{role}_{axis}" for role in CHANNEL_ROLES for axis in "xyz"]
Z_HEADINGS = ("reference_z", "activity_z", "reference z", "activity z")  # with any unit after it
MIN_PAIRS = 4  # any three fit a map exactly, even if they are wrongly paired
PAIR_COLUMNS = ("behaviour_x", "behaviour_y", "x", "y")


def _require_in_view(sheet: Sheet, column: str, values: Array, span: float) -> None:
    problem = f"which is outside the recording's {span:.0f} µm; give µm, not pixels"
    sheet.refuse(np.abs(values / span - 0.5) > 0.75, column, problem)


def read_beads(path: Path, extent: Array) -> tuple[Sheet, Array, Array]:
    """Return the table, and (N, 3) positions in each channel. Without z columns, z is 0."""
    sheet = Sheet.read(path, BEAD_COLUMNS, min_known=2, example=",".join(BEAD_COLUMNS))
    axes = "xyz" if any(heading.lower().startswith(Z_HEADINGS) for heading in sheet.cells) else "xy"
    sheet.require(*(f"{role}_{axis}" for role in CHANNEL_ROLES for axis in axes))
    if len(sheet.cells) < MIN_PAIRS:
        raise CenderError(
            f"{path} has {len(sheet.cells)} bead(s); give at least {MIN_PAIRS}, spread over the "
            "image."
        )
    positions = np.zeros((2, len(sheet.cells), 3))
    for channel, role in zip(positions, CHANNEL_ROLES, strict=True):
        for index, axis in enumerate(axes):
            channel[:, index] = values = sheet.numbers(f"{role}_{axis}")
            if axis != "z":  # a stack of beads may be deeper than the recording
                _require_in_view(sheet, f"{role}_{axis}", values, extent[index])
    return sheet, positions[0], positions[1]


def read_pairs(source: Table, extent: Array) -> tuple[Sheet, Array, Array]:
    """Return the table, and (N, 3) points at z = 0 in the behaviour movie and in the recording."""
    sheet = open_posture_table(source, PAIR_COLUMNS, pixels=PAIR_COLUMNS[:2])
    if len(sheet.cells) < MIN_PAIRS:
        raise CenderError(
            f"{sheet.name} has {len(sheet.cells)} pair(s); give at least {MIN_PAIRS}, spread "
            "over the recording's view."
        )
    values = np.column_stack([sheet.numbers(column) for column in PAIR_COLUMNS])
    for column, coordinates, span in zip("xy", values.T[2:], extent, strict=False):
        _require_in_view(sheet, column, coordinates, span)
    behaviour, recording = (np.pad(xy, ((0, 0), (0, 1))) for xy in np.hsplit(values, 2))
    return sheet, behaviour, recording
