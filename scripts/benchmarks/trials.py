"""One run of a tracker on a points table whose ids are known, with some volumes' ids shown."""

import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender


@dataclass(frozen=True)
class Trial:
    data: str  # names the table, for the cache
    labelled: int
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        settings = [f"{key}={value}" for key, value in self.settings.items()]
        return ",".join([self.data, f"labelled={self.labelled}", f"seed={self.seed}", *settings])

    def shown(self, points: pd.DataFrame) -> pd.Series:
        """The rows of the volumes whose ids the tracker may learn from."""
        order = np.random.default_rng(self.seed).permutation(np.unique(points["t"]))
        return points["t"].isin(order[: self.labelled])


def _run(trial: Trial, points: pd.DataFrame, scratch: Path) -> dict[str, Any]:
    settings = {"seed": trial.seed, "progress": False, **trial.settings}
    model = None
    if trial.labelled:
        labels = points.assign(id=points["id"].where(trial.shown(points), -1))
        model = cender.train(labels, out=scratch / "model", **settings)
        settings = {key: value for key, value in settings.items() if ".training." not in key}
    tracked = cender.track(points.drop(columns="id"), model=model, **settings).neurons
    assert tracked is not None
    return tracked[["id", "confidence"]].to_dict("list")


def outcome(trial: Trial, points: pd.DataFrame, cache: Path) -> pd.DataFrame:
    """The volumes that were not shown, with `given` ids and `confidence`."""
    file = cache / f"{trial.name}.json"
    if not file.exists():
        with tempfile.TemporaryDirectory() as scratch:
            file.write_text(json.dumps(_run(trial, points, Path(scratch))))
    saved = json.loads(file.read_text())
    answered = points.assign(given=saved["id"], confidence=saved["confidence"])
    return answered[~trial.shown(points)]
