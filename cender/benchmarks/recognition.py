"""The protocols of Wu et al. 2022 for recognition: within an animal, and by template in another."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import DataSet
from cender.benchmarks.timing import time_verb
from cender.benchmarks.trials import Trial
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN

PAPER, DEFAULT = "`preset=paper`", "default"
VALIDATION_VOLUMES, GROUP_VOLUMES = 20, 32  # volumes
NERVE_SETTINGS = {
    "tracker.q": 10,
    "tracker.training.m3": 0,
    "tracker.training.epochs": 150,
}  # Table S1
TRAINING_SIZES = (10, 30, 80, 130)


def choose_sizes(bench: Bench, *volumes: int) -> tuple[int, ...]:
    """Quick mode has one model for all, so it needs only the last."""
    return bench.size(volumes, volumes[-1:])


def make_trial(
    bench: Bench, data: DataSet, volumes: int, seed: int, method: str = PAPER, **tracker: Any
) -> Trial:
    """So many volumes at random for training, 20 more for validation, and the rest to be scored."""
    labelled = bench.size(volumes + VALIDATION_VOLUMES, 3)
    if labelled >= len(data.times):
        raise CenderError(f"{data.name} has only {len(data.times)} volumes; add its other files.")
    settings: dict[str, Any] = {"training.validation": bench.size(VALIDATION_VOLUMES, 1) / labelled}
    if method == PAPER:
        settings |= {"preset": "paper", **(NERVE_SETTINGS if data.name == "NeRVE" else {})}
    return Trial(data, labelled, seed, settings | {f"tracker.{k}": v for k, v in tracker.items()})


def count_correct(answers: pd.DataFrame) -> pd.DataFrame:
    """Of each volume's labelled neurons, how many are `right` and how many are `counted`."""
    labelled = answers[answers["id"] != UNKNOWN]
    right = (labelled["id"] == labelled["given"]).groupby(labelled["t"])
    return right.agg(right="sum", counted="size").reset_index()


def compute_top1(counts: pd.DataFrame) -> float:
    return float(counts["right"].sum() / counts["counted"].sum())


def match_to_template(model: Any, data: DataSet, template: int) -> pd.DataFrame:
    """`count_correct` for the other volumes, counting the ids that the template has."""
    matching = {"ids_from": "recording", "template": template}
    tracked, _ = time_verb(cender.track, data.showing([template]), model=model, tracker=matching)
    answers = data.points.assign(given=tracked.neurons["id"].to_numpy())
    own = answers["t"] == template
    return count_correct(answers[~own & answers["id"].isin(answers["id"][own])])


def _split_into_groups(data: DataSet) -> Iterator[tuple[DataSet, int]]:
    for times in np.split(data.times, range(GROUP_VOLUMES, len(data.times), GROUP_VOLUMES)):
        template = times[len(times) // 2 if data.name == "NeRVE" else 0]
        yield data.select(data.points["t"].isin(times)), int(template)


def match_other_animal(bench: Bench, trained: Trial, data: DataSet) -> pd.DataFrame:
    """Another animal in groups of 32 volumes, each with its own template."""
    model, _ = trained.trained(bench)

    def counts() -> Any:
        return pd.concat(match_to_template(model, *it) for it in _split_into_groups(data)).to_dict(
            "list"
        )

    return pd.DataFrame(bench.kept(counts, "across", model.name, data.name))


def describe_origin(*used: DataSet) -> str:
    """Of the scored data, the last; with that of the training data if it differs."""
    trained, scored = used[0].origin, used[-1].origin
    return scored if trained == scored else f"{scored}; trained on {trained}"
