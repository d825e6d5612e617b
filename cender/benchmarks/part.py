"""A part of the benchmarks: one measurement, and how its table is shown."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from cender.benchmarks.bench import Bench

Rows = Iterator[dict[str, Any]]
THREE_SEEDS = (0, 1, 2)


class Column(NamedTuple):
    heading: str
    template: str = "{}"


def percent(heading: str, decimals: int = 1) -> Column:
    return Column(heading, f"{{:.{decimals}%}}")


def number(heading: str, decimals: int = 3, unit: str = "") -> Column:
    return Column(heading, f"{{:,.{decimals}f}} {unit}".strip())


def count(heading: str) -> Column:
    return number(heading, 0)


@dataclass(frozen=True)
class Part:
    """One measurement. Its figure, table and caption replace the line `{name}` in its text."""

    measure: Callable[[Bench], Rows]  # `measure_table_2` makes the part `table-2`
    data: Literal["real", "simulated", "mixed"]  # "mixed": each row says which
    columns: Mapping[str, Column]  # those that the page shows; the CSV has all
    seeds: tuple[int, ...] = (0,)
    draw: Callable[[pd.DataFrame], Figure] | None = None
    compares_trackers: bool = False  # if so, the user's own tracker gets a row

    @property
    def name(self) -> str:
        return self.measure.__name__.removeprefix("measure_").replace("_", "-")


def average(rows: Iterable[dict[str, Any]], *keys: str) -> Rows:
    """Yield the mean of each group of rows that agree in `keys`."""
    groups = pd.DataFrame(rows).groupby([*keys], sort=False, as_index=False)
    yield from groups.mean().to_dict("records")
