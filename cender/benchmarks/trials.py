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
from cender.core.types import UNKNOWN
from cender.evaluation.scores import rename_answers
from cender.io.tables import XYZ
from cender.store.digests import digest_code

QUICK_TRAINING: dict[str, Any] = {"tracker.training.epochs": 1, "tracker.training.copies": 0}
NEARBY_UM = 5.0  # the tolerance of ASCENT's published figure


class TrialResult(NamedTuple):
    # The unlabelled volumes. `own` has the tracker's ids, and `given` has them as they are scored.
    answers: pd.DataFrame
    training_seconds: float
    seconds_per_volume: float
    processor_seconds_per_volume: float


def rename_new_ids(answers: pd.DataFrame, taught: pd.Series) -> pd.DataFrame:
    """Match the numbers that the tracker made up to the true ids that were not `taught`.

    An id that was taught is never renamed, and no other number is renamed to it.
    """
    new = {
        name: answers[name].mask(answers[name].isin(taught), UNKNOWN) for name in ("given", "id")
    }
    renamed = rename_answers(pd.DataFrame(new))["given"]
    return answers.assign(given=answers["given"].where(new["given"] == UNKNOWN, renamed))


def score_nearby(answers: pd.DataFrame) -> float:
    """Return the share of labelled points whose id was given to a point within `NEARBY_UM`."""
    labelled = answers[answers["id"] != UNKNOWN]
    given = answers.drop_duplicates(["t", "given"]).set_index(["t", "given"])[XYZ]
    placed = given.reindex(pd.MultiIndex.from_frame(labelled[["t", "id"]]))
    distances = np.linalg.norm(placed.to_numpy() - labelled[XYZ].to_numpy(), axis=1)
    return float(np.mean(distances <= NEARBY_UM))


@dataclass(frozen=True)
class Trial:
    data: DataSet
    labelled: int
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    trains: bool = True  # if not, the labels are ids in the input of `track`

    @property
    def _key(self) -> list[Any]:
        key = [self.data.name, len(self.data.points), self.labelled, self.seed, self.settings]
        key += [] if self.trains else ["in the input"]
        return [*key, code] if (code := digest_code(self.settings)) else key

    @property
    def label_times(self) -> Any:
        """The volumes whose ids the tracker may learn from."""
        return np.random.default_rng(self.seed).permutation(self.data.times)[: self.labelled]

    @property
    def taught_ids(self) -> pd.Series:
        points = self.data.points
        return points["id"][points["t"].isin(self.label_times)]

    def train(self, bench: Bench) -> tuple[Path, float]:
        """Return the model's folder and the seconds of training, since it was last resumed."""
        out = bench.cache_path("model", *self._key)
        settings = self.settings | bench.pick({}, QUICK_TRAINING)

        def fit() -> float:
            labels = self.data.hide_ids(keep=self.label_times)
            return time_verb(cender.train, labels, out=out, seed=self.seed, **settings)[1]

        return out, bench.run_once(fit, "training", *self._key)

    def _track(self, bench: Bench) -> dict[str, Any]:
        model, training = self.train(bench) if self.labelled and self.trains else (None, 0.0)
        settings = {key: value for key, value in self.settings.items() if "training." not in key}
        hidden = self.data.hide_ids(keep=() if self.trains else self.label_times)
        start = time.process_time()
        results, seconds = time_verb(cender.track, hidden, model=model, seed=self.seed, **settings)
        each = np.array([seconds, time.process_time() - start]) / len(self.data.times)
        return results.neurons[["id", "confidence"]].to_dict("list") | {"times": [training, *each]}

    def run(self, bench: Bench) -> TrialResult:
        """Train and track. Ids that no label gave are matched to true ones once, for all t."""
        saved = bench.run_once(lambda: self._track(bench), "trial", *self._key)
        ids, confidence = saved["id"], saved["confidence"]
        answers = self.data.points.assign(own=ids, given=ids, confidence=confidence)
        answers = answers[~answers["t"].isin(self.label_times)]
        return TrialResult(rename_new_ids(answers, self.taught_ids), *saved["times"])
