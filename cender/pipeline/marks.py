"""What a tracker that reads the images starts from: one volume's neurons, and any corrections."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.io.grid import Grid
from cender.io.tables import XYZ, NeuronTables
from cender.pipeline.anchors import load_anchors
from cender.pipeline.config import Config
from cender.pipeline.detecting import Detector
from cender.pipeline.extracting import warn_if_off_nuclei
from cender.pipeline.inputs import TableSource, load_for
from cender.pipeline.overlay import edited_tables
from cender.pipeline.provenance import is_as_tracked
from cender.pipeline.stages import detect_in
from cender.pipeline.steps import Step, Work

MOST_TRIED = 20  # volumes at the start, which may be dark

log = logging.getLogger(__name__)


def _first_detected(work: Work, detector: Detector, config: Config) -> pd.DataFrame:
    tried = range(min(MOST_TRIED, len(work.recording)))
    for t in tried:
        step = Step(f"detected-{t}-{t + 1}", partial(detect_in, range(t, t + 1), detector, config))
        if len(neurons := work.tables([step], "Detecting")[0]["neurons"]):
            return neurons
    raise CenderError(
        f"No neuron was found in the first {len(tried)} volume(s) of {work.recording.name}; check "
        "channels.reference, axes= and voxel_size=, or mark the neurons and give them as neurons=."
    )


def marks_for(
    work: Work,
    detector: Detector | None,
    config: Config,
    neurons: TableSource | None,
    labels: TableSource | None,
) -> NeuronTables:
    """All neurons of the first volume that has any, numbered; then later marks of those ids."""
    recording = work.recording
    if neurons is not None:
        table = load_for(recording, neurons, config, timeless=True).tables.neurons
    elif labels is not None:
        table = pd.DataFrame(np.empty((0, 5), int), columns=["t", "id", *XYZ])
        table = table.astype(dict.fromkeys(XYZ, float))
    else:
        assert detector is not None
        table = _first_detected(work, detector, config)
    if not config.tracker.anchors:
        table = table.assign(id=UNKNOWN)
    given = (table["id"].to_numpy() != UNKNOWN) & (neurons is None or not is_as_tracked(neurons))
    if labels is not None:
        edits = load_anchors(labels, config, Grid.of(recording))
        edited = edited_tables(NeuronTables(table.assign(given=given)), edits)
        table = edited.tables.neurons
        given = edited.anchors | table.pop("given").eq(True).to_numpy()
    if table.empty:
        raise CenderError(f"tracker={config.tracker.name} has no neuron to start from; mark some.")
    first, ids = (
        (table["t"] == table["t"].min()).to_numpy(),
        table["id"].to_numpy(np.int64, copy=True),
    )
    unnamed = first & (ids == UNKNOWN)
    ids[unnamed] = ids.max() + 1 + np.arange(unnamed.sum())
    later = ~first & given & (ids != UNKNOWN)
    if len(strangers := np.setdiff1d(ids[later], ids[first])):
        log.warning(
            "%d id(s), such as %d, are left out: tracking starts at t=%d, which lacks them.",
            len(strangers),
            strangers[0],
            table["t"].min(),
        )
    marks = NeuronTables(table.assign(id=ids)[first | later & np.isin(ids, ids[first])])
    if neurons is not None or labels is not None:
        warn_if_off_nuclei(recording, marks.neurons, config.channels.reference)
    return replace(marks, neurons=marks.neurons.reset_index(drop=True))
