"""The protocols of Wu et al. 2022 for recognition: within an animal, and by template in another."""

from collections.abc import Iterable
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
VALIDATION_VOLUMES, GROUP_VOLUMES = 20, 32
NERVE_SETTINGS = {"experiment": "recognizer_nerve_130", "training.volumes": None}


def make_trials(
    bench: Bench, data: DataSet, volumes: int, method: str = PAPER, **tracker: Any
) -> list[Trial]:
    """Make a trial for each seed: `volumes` train, 20 more validate, and the rest are scored."""
    labelled = bench.pick(volumes + VALIDATION_VOLUMES, 3)
    if labelled >= len(data.times):
        raise CenderError(f"{data.name} has only {len(data.times)} volumes; add its other files.")
    settings: dict[str, Any] = {"training.validation": bench.pick(VALIDATION_VOLUMES, 1) / labelled}
    if method == PAPER:
        settings |= {"preset": "paper", **(NERVE_SETTINGS if data.name == "NeRVE" else {})}
    settings |= {f"tracker.{key}": value for key, value in tracker.items()}
    return [Trial(data, labelled, seed, settings) for seed in bench.seeds]


def count_correct(answers: pd.DataFrame) -> pd.DataFrame:
    """Count each volume's labelled neurons (`counted`), and those given the right id (`right`)."""
    labelled = answers[answers["id"] != UNKNOWN]
    right = (labelled["id"] == labelled["given"]).groupby(labelled["t"])
    return right.agg(right="sum", counted="size").reset_index()


def mean_top1(counts: Iterable[pd.DataFrame]) -> float:
    """Return the mean top-1 accuracy of several tables from `count_correct`."""
    return float(np.mean([table["right"].sum() / table["counted"].sum() for table in counts]))


def match_to_template(model: Any, data: DataSet, template: int) -> pd.DataFrame:
    """Count the right ids in the other volumes, of the neurons that the template has."""
    matching = {"ids_from": "recording", "template": template}
    tracked, _ = time_verb(cender.track, data.hide_ids([template]), model=model, tracker=matching)
    answers = data.points.assign(given=tracked.neurons["id"].to_numpy())
    in_template = answers["t"] == template
    return count_correct(answers[~in_template & answers["id"].isin(answers["id"][in_template])])


def match_across(bench: Bench, trial: Trial, data: DataSet) -> pd.DataFrame:
    """Count the right ids in another animal, in groups of 32 volumes with a template in each."""
    model, _ = trial.train(bench)

    def match_groups() -> Any:
        counts = []
        for times in np.split(data.times, range(GROUP_VOLUMES, len(data.times), GROUP_VOLUMES)):
            template = int(times[len(times) // 2 if data.name == "NeRVE" else 0])
            group = data.select(data.points["t"].isin(times))
            counts.append(match_to_template(model, group, template))
        return pd.concat(counts).to_dict("list")

    return pd.DataFrame(bench.run_once(match_groups, "across", model.name, data.name))


def score_across(bench: Bench, trials: list[Trial], animals: list[DataSet]) -> float:
    """Return the trials' mean top-1 accuracy in other animals, whose neurons are pooled."""
    return mean_top1(pd.concat(match_across(bench, t, data) for data in animals) for t in trials)
