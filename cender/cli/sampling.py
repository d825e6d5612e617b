"""What Optuna proposes: a trial's values follow from the seed and the trials before it."""

import math
import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Annotated, Any, Literal

import numpy as np
import optuna
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.errors import HydraException
from hydra.utils import get_method, instantiate
from omegaconf import DictConfig, OmegaConf
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState
from pydantic import BeforeValidator, Field, PositiveInt, ValidationError

from cender.cli.search_space import SearchSpace
from cender.core.errors import CenderError, one_line
from cender.core.settings import Fraction, Settings


def _unwrap(value: Any) -> Any:
    """Optuna has a direction for each score, so a list of one is allowed."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


class StudySettings(Settings):
    sampler: dict[str, Any]
    n_trials: PositiveInt
    n_jobs: PositiveInt
    direction: Annotated[Literal["maximize", "minimize"], BeforeValidator(_unwrap)]
    max_failure_rate: Fraction
    storage: str | dict[str, Any] | None
    study_name: Annotated[str | None, Field(coerce_numbers_to_str=True)]
    custom_search_space: str | None


def _read_settings(sweeper: DictConfig) -> StudySettings:
    values = {key: sweeper.get(key) for key in StudySettings.model_fields}
    for key, value in values.items():
        if OmegaConf.is_config(value):
            values[key] = OmegaConf.to_container(value, resolve=True)
    try:
        return StudySettings.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        word = f"hydra.sweeper.{problem['loc'][0]}={problem['input']}"
        raise CenderError(f"{word} is not valid: {problem['msg'].lower()}.") from None


def _list_choices(override: Override) -> list[Any]:
    """List numbers as they are and the rest as text, in an order that `shuffle` cannot change."""
    choices = override.sweep_iterator(
        lambda value: value if isinstance(value, int | float) else Transformer.str(value)
    )
    return sorted(choices, key=str)


def _build_distribution(override: Override) -> BaseDistribution:
    span = override.value()
    if isinstance(span, IntervalSweep):
        kind: Any = IntDistribution if isinstance(span.start, int) else FloatDistribution
        return kind(span.start, span.end, log="log" in span.tags)
    if isinstance(span, RangeSweep) and not span.shuffle and span.step > 0:
        is_whole = all(isinstance(number, int) for number in (span.start, span.stop, span.step))
        kind = IntDistribution if is_whole else FloatDistribution
        with warnings.catch_warnings(action="ignore"):  # about an end that no step lands on
            return kind(span.start, span.stop, step=span.step)
    return CategoricalDistribution(_list_choices(override))


def _list_grid_values(key: str, override: Override) -> list[Any]:
    if not isinstance(span := override.value(), IntervalSweep):
        return _list_choices(override)
    if isinstance(span.start, int) and isinstance(span.end, int):
        return list(range(span.start, span.end + 1))
    raise CenderError(f"{key} is an interval; list its values for hydra/sweeper/sampler=grid.")


def _as_running(trial: FrozenTrial) -> FrozenTrial:
    running = deepcopy(trial)
    running.state, running.values, running.datetime_complete = TrialState.RUNNING, None, None
    return running


class Proposer:
    """Proposes trials and keeps no state, so a resumed study goes on as an unbroken one would."""

    def __init__(self, hydra_config: DictConfig, space: SearchSpace, seed: int) -> None:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self.settings = _read_settings(hydra_config.hydra.sweeper)
        self.n_trials, self._hydra_config, self._seed = self.settings.n_trials, hydra_config, seed
        varied = dict(sorted(space.varied.items()))
        self._distributions = {key: _build_distribution(each) for key, each in varied.items()}
        self._grid = None
        if space.get_choice("sweeper/sampler") == "grid":
            self._grid = {key: _list_grid_values(key, each) for key, each in varied.items()}
            self.n_trials = min(self.n_trials, math.prod(map(len, self._grid.values())))
        self.propose([])  # faulty settings are refused before anything is written

    def _build_sampler(self, number: int) -> BaseSampler:
        given = {key: value for key, value in self.settings.sampler.items() if value is not None}
        given.pop("n_ehvi_candidates", None)  # motpe.yaml passes it on under TPE's name
        seed = given.pop("seed", self._seed)
        # A grid's seed orders all of its trials. Other samplers would repeat their first draws.
        entropy = [seed] if self._grid is not None else [seed, number]
        given["seed"] = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        build = instantiate(given, _partial_=True, _convert_="all")
        return build() if self._grid is None else build(self._grid)

    def build_listener(self) -> BaseSampler | None:
        """Return the sampler that hears of results. A grid's would try to stop the study."""
        return self._build_sampler(0) if self._grid is None else None

    def _ask(self, earlier: Sequence[FrozenTrial]) -> FrozenTrial:
        number = len(earlier)
        sampler, first = self._build_sampler(number), number - number % self.settings.n_jobs
        study = optuna.create_study(sampler=sampler, direction=self.settings.direction)
        # The results of its own batch stay hidden, though a stop may have let them come first.
        for trial in earlier:
            if trial.state != TrialState.WAITING:
                study.add_trial(trial if trial.number < first else _as_running(trial))
        asked = study.ask(self._distributions)
        if self.settings.custom_search_space:
            get_method(self.settings.custom_search_space)(self._hydra_config, asked)
        return study.trials[-1]

    def propose(self, earlier: Sequence[FrozenTrial]) -> FrozenTrial:
        """Return the next trial. It is drawn in a copy of the study, to be stored in one piece."""
        try:
            return self._ask(earlier)
        except (HydraException, ImportError, TypeError, ValueError) as error:
            raise CenderError(
                f"Optuna cannot propose a trial ({one_line(error)}); check hydra.sweeper."
            ) from None
