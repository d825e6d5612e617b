"""Where the same beads appear in the two channels."""

from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.sheets import Sheet

ROLES = ("reference", "activity")
COLUMNS = [f"{role}_{axis}" for role in ROLES for axis in "xyz"]
DEPTHS = ("reference_z", "activity_z", "reference z", "activity z")  # with any unit after it
LEAST_BEADS = 4  # any three fit a map exactly, even if they are wrongly paired


def read_beads(path: Path, extent: Array) -> tuple[Sheet, Array, Array]:
    """The table, and (N, 3) positions in each channel. Without z, the channels share a focus."""
    sheet = Sheet.read(path, COLUMNS, least_known=2, example=",".join(COLUMNS))
    axes = "xyz" if any(heading.lower().startswith(DEPTHS) for heading in sheet.cells) else "xy"
    sheet.require(*(f"{role}_{axis}" for role in ROLES for axis in axes))
    if len(sheet.cells) < LEAST_BEADS:
        raise CenderError(
            f"{path} has {len(sheet.cells)} bead(s); give at least {LEAST_BEADS}, spread over the "
            "image."
        )
    positions = np.zeros((2, len(sheet.cells), 3))
    for channel, role in zip(positions, ROLES, strict=True):
        for index, axis in enumerate(axes):
            channel[:, index] = values = sheet.numbers(f"{role}_{axis}")
            if axis != "z":  # a stack of beads may be deeper than the recording
                span = extent[index]
                problem = f"which is outside the recording's {span:.0f} µm; give µm, not pixels"
                sheet.refuse(np.abs(values / span - 0.5) > 0.75, f"{role}_{axis}", problem)
    return sheet, positions[0], positions[1]
