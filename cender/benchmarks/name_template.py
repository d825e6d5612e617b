"""CeNDeR's template matching as a way of naming cells."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.geometry.midline import straighten_in_any_plane
from cender.geometry.rigid import best_motion
from cender.io.tables import AXES, XYZ
from cender.naming.atlas import Atlas
from cender.naming.cell_names import certain, rows_of

PAPER: dict[str, Any] = {"preset": "paper", "progress": False}
LEVEL = dict(zip(AXES, (0, 0, 1, 0, 0, 1), strict=True))


def oriented(heads: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Each head straightened, and turned by its names as the atlas lies.

    The method takes a head's axes from its image, and a table of heads has none.
    """
    parts = []
    for _, head in heads.groupby("animal"):
        names = certain(head["name"].fillna(""))
        cells, straight = rows_of(names, atlas.names), straighten_in_any_plane(head[XYZ].to_numpy())
        pairs = straight[cells >= 0], atlas.median_positions[cells[cells >= 0]]
        turned = best_motion(*pairs, np.eye(len(pairs[0])))(straight)
        parts.append(head.assign(name=names, **dict(zip(XYZ, turned.T, strict=True))))
    return pd.concat(parts).loc[heads.index]


def _as_volumes(heads: pd.DataFrame) -> cender.Results:
    t = pd.factorize(heads["animal"])[0]
    axes = pd.DataFrame({"t": np.unique(t), **LEVEL})
    return cender.Results(neurons=heads[["id", *XYZ]].assign(t=t), axes=axes)


def by_template(
    known: pd.DataFrame, test: pd.DataFrame, folder: Path, **training: Any
) -> pd.DataFrame:
    """The published recognizer is trained on `known`, whose best-named head is the template."""
    ids, cells = pd.factorize(known["name"].mask(known["name"] == ""))
    known = known.assign(id=ids)
    model = cender.train(_as_volumes(known), out=folder, **PAPER, **training)
    template, start = known["animal"][ids >= 0].mode()[0], time.process_time()
    both = pd.concat([test.assign(id=-1), known[known["animal"] == template]])
    matching = {"ids_from": "recording", "template": test["animal"].nunique()}
    tracked = cender.track(_as_volumes(both), model=model, tracker=matching, **PAPER).neurons
    assert tracked is not None
    answers = tracked[: len(test)]["id"].map(dict(enumerate(cells))).to_frame("name")
    return answers.assign(seconds=(time.process_time() - start) / test["animal"].nunique())
