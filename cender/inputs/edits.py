"""The `labels=` argument, loaded as edits to apply to earlier results."""

from dataclasses import replace

import pandas as pd

from cender.config import Config
from cender.core.edits import Edits, IdSource, VolumeEdits, get_track_edits, get_volume_edits
from cender.core.paths import as_path, is_path
from cender.core.types import UNKNOWN
from cender.inputs.checks import check_inside
from cender.inputs.table import TableSource, load_table
from cender.io.edits import has_edits, read_edits
from cender.io.grid import Grid
from cender.io.labels.formats import PICKLES, READERS, find_main_files
from cender.io.sheets import Sheet
from cender.io.tables import XYZ, open_table, rows_by_volume
from cender.tracking.edits import rows_to_neurons

RECORDING_NAME = "the recording"


def _open_if_csv(source: TableSource) -> Sheet | None:
    if isinstance(source, pd.DataFrame):
        return open_table(source)
    files = find_main_files(as_path(source)) if is_path(source) else []
    is_csv = len(files) == 1 and files[0].suffix.lower() not in (*READERS, *PICKLES)
    return open_table(files[0]) if is_csv else None


def require_edits_inside(edits: Edits, grid: Grid) -> None:
    # A volume whose only edit is a deletion, or its head's axes, must exist too.
    rows = [
        (t, *position)
        for t, volume in get_volume_edits(edits).items()
        for position in [neuron.position for neuron in volume.neurons] or [(0.0, 0.0, 0.0)]
    ]
    rows += [(p.t, *p.position) for edit in get_track_edits(edits) for p in edit.points]
    check_inside(pd.DataFrame(rows, columns=["t", *XYZ]), grid, RECORDING_NAME)


def load_edits(source: TableSource, config: Config, grid: Grid) -> Edits:
    """Load the table of `cender view`, or other labels, which may be partial and never delete."""
    if (sheet := _open_if_csv(source)) and has_edits(sheet):
        require_edits_inside(edits := read_edits(sheet), grid)
        return edits
    no_heads = config.model_copy(update={"table": config.table.model_copy(update={"heads": None})})
    labels = load_table(source, no_heads, grid).tables.neurons
    check_inside(labels, grid, RECORDING_NAME)
    return {
        t: VolumeEdits(
            tuple(
                neuron if neuron.id == UNKNOWN else replace(neuron, naming=IdSource.GIVEN)
                for neuron in rows_to_neurons(labels.iloc[rows])
            )
        )
        for t, rows in rows_by_volume(labels).items()
    }
