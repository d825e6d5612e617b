"""One run of a tracker on a data set whose ids are known, with some volumes as its labels."""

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
from cender.store.digests import digest_code

QUICK_TRAINING: dict[str, Any] = {"tracker.training.epochs": 1, "tracker.training.copies": 0}


class TrialResult(NamedTuple):
    answers: pd.DataFrame  # the unlabelled volumes, with the tracker's ids as `given`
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
        key = [self.data.name, len(self.data.points), self.labelled, self.seed, self.settings]
        return [*key, code] if (code := digest_code(self.settings)) else key

    @property
    def label_times(self) -> Any:
        """The volumes whose ids the tracker may learn from."""
        return np.random.default_rng(self.seed).permutation(self.data.times)[: self.labelled]

    def train(self, bench: Bench) -> tuple[Path, float]:
        """Return the model's folder and the seconds of training, since it was last resumed."""
        out = bench.cache_path("model", *self._key)
        settings = self.settings | bench.pick({}, QUICK_TRAINING)

        def fit() -> float:
            labels = self.data.hide_ids(keep=self.label_times)
            return time_verb(cender.train, labels, out=out, seed=self.seed, **settings)[1]

        return out, bench.run_once(fit, "training", *self._key)

    def _track(self, bench: Bench) -> dict[str, Any]:
        model, training = self.train(bench) if self.labelled else (None, 0.0)
        settings = {key: value for key, value in self.settings.items() if "training." not in key}
        hidden, start = self.data.hide_ids(), time.process_time()
        results, seconds = time_verb(cender.track, hidden, model=model, seed=self.seed, **settings)
        each = np.array([seconds, time.process_time() - start]) / len(self.data.times)
        return results.neurons[["id", "confidence"]].to_dict("list") | {"times": [training, *each]}

    def run(self, bench: Bench) -> TrialResult:
        """Train and track. Without labels, ids are matched to the true ones once, for all t."""
        saved = bench.run_once(lambda: self._track(bench), "trial", *self._key)
        answers = self.data.points.assign(given=saved["id"], confidence=saved["confidence"])
        if not self.labelled:
            return TrialResult(rename_answers(answers), *saved["times"])
        return TrialResult(answers[~answers["t"].isin(self.label_times)], *saved["times"])
