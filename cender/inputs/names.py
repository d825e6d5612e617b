"""The cell names of a recording's ids, loaded for viewing or exporting."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.core.results import Results
from cender.core.types import UNKNOWN
from cender.inputs.table import TableSource
from cender.io.names import ID_NAMES, NAMES, format_names, read_id_names
from cender.io.tables import XYZ

NamesSource: TypeAlias = PathLike | pd.DataFrame | Results
COMPARED_ROWS = 3000  # enough to tell whether the names are of these neurons


def _read_first_rows(file: Path) -> pd.DataFrame | None:
    try:
        return pd.read_csv(file, nrows=COMPARED_ROWS, usecols=["t", "id", *XYZ], dtype=float)
    except ValueError:  # it was saved again, in another dialect
        return None


def _read_named_rows(path: Path) -> pd.DataFrame | None:
    """Read the first of the neurons that cender named, if it saved them beside the names."""
    file = path / NAMES if path.is_dir() else path.with_name(NAMES)
    if not file.is_file() or not (path.is_dir() or path.name in (NAMES, ID_NAMES)):
        return None
    return _read_first_rows(file)


def sample_neurons(results: object) -> pd.DataFrame:
    """Return enough of the neurons of `Results`, or of their folder, to check names against."""
    rows = results.neurons if isinstance(results, Results) else None
    if isinstance(results, Path) and (file := results / "neurons.csv").is_file():
        rows = _read_first_rows(file)
    return pd.DataFrame() if rows is None else rows


def _require_same_ids(named: pd.DataFrame | None, neurons: pd.DataFrame, source: str) -> None:
    """Refuse names from another run, since each run gives the neurons other ids."""
    if named is None or "t" not in neurons:
        return
    columns = ["t", "id", *XYZ]
    named = named.loc[named["id"] != UNKNOWN, columns].astype(float).round(2)
    tracked = neurons.loc[neurons["t"].isin(named["t"]), columns].astype(float).round(2)
    if len(named.merge(tracked)) < 0.5 * min(len(named), len(tracked)):
        raise CenderError(
            f"{source} names other neurons, or the same under other ids; run `cender name` on "
            "these results."
        )


def load_id_names(
    names: NamesSource | None, results: TableSource | None, neurons: pd.DataFrame
) -> pd.DataFrame | None:
    """Load `names`, or else the names in the results' folder. `neurons` are the results'."""
    if names is None:
        if not is_path(results) or not (as_path(results) / ID_NAMES).is_file():
            return None
        names = as_path(results)
    if isinstance(names, pd.DataFrame):
        return read_id_names(names)
    if isinstance(names, Results):
        if names.id_names is None or names.names is None:
            raise CenderError("names= has no names of ids; give what `name` returns for results.")
        _require_same_ids(names.names[:COMPARED_ROWS], neurons, "names=")
        return read_id_names(names.id_names)
    table = read_id_names(as_path(names))
    _require_same_ids(_read_named_rows(as_path(names)), neurons, str(names))
    return table


def load_shown_names(
    names: NamesSource | None, results: TableSource | None, neurons: pd.DataFrame
) -> Mapping[int, str]:
    table = load_id_names(names, results, neurons)
    return {} if table is None else format_names(table)


def name_traces(traces: pd.DataFrame, names: Mapping[int, str]) -> pd.DataFrame:
    """Head each trace with its name. It keeps its id if it has no name, or shares one."""
    counts = Counter(names.values())
    return traces.rename(columns={id: name for id, name in names.items() if counts[name] == 1})
