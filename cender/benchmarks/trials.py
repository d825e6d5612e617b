"""One run of a tracker on a data set whose ids are known, with some volumes' ids shown."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import DataSet
from cender.benchmarks.timing import time_verb
from cender.evaluation.scores import rename_answers

QUICK_TRAINING: dict[str, Any] = {"tracker.training.epochs": 1, "tracker.training.copies": 0}


class TrialResult(NamedTuple):
    answers: pd.DataFrame  # the volumes that were not shown, with `given` ids and `confidence`
    training_seconds: float
    seconds_per_volume: float
    processor_seconds_per_volume: float


@dataclass(frozen=True)
class Trial:
    data: DataSet
    labelled: int
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def _key(self) -> list[Any]:
        return [self.data.name, len(self.data.points), self.labelled, self.seed, self.settings]

    @property
    def shown(self) -> Any:
        """The volumes whose ids the tracker may learn from."""
        return np.random.default_rng(self.seed).permutation(self.data.times)[: self.labelled]

    def trained(self, bench: Bench) -> tuple[Path, float]:
        """The model folder and the seconds for it. Of a resumed training, only the rest counts."""
        out, settings = (
            bench.place("model", *self._key),
            self.settings | bench.size({}, QUICK_TRAINING),
        )

        def train() -> float:
            labels = self.data.showing(self.shown)
            return time_verb(cender.train, labels, out=out, seed=self.seed, **settings)[1]

        return out, bench.kept(train, "training", *self._key)

    def _run(self, bench: Bench) -> dict[str, Any]:
        model, training = self.trained(bench) if self.labelled else (None, 0.0)
        settings = {key: value for key, value in self.settings.items() if "training." not in key}
        hidden, start = self.data.showing([]), time.process_time()
        results, seconds = time_verb(cender.track, hidden, model=model, seed=self.seed, **settings)
        each = np.array([seconds, time.process_time() - start]) / len(self.data.times)
        return results.neurons[["id", "confidence"]].to_dict("list") | {"times": [training, *each]}

    def outcome(self, bench: Bench) -> TrialResult:
        """Without labels, the ids are renamed once for the whole recording."""
        saved = bench.kept(lambda: self._run(bench), "trial", *self._key)
        answers = self.data.points.assign(given=saved["id"], confidence=saved["confidence"])
        answers = (
            answers[~answers["t"].isin(self.shown)] if self.labelled else rename_answers(answers)
        )
        return TrialResult(answers, *saved["times"])
