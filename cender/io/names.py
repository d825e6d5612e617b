"""The columns of names and colours in tables (docs/files.md)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.sheets import MISSING, Sheet
from cender.io.tables import COLUMNS, DECIMALS

NAMES, ID_NAMES = "names.csv", "id_names.csv"
RUNNERS_UP = [f"name_{rank}" for rank in range(2, 6)]
RUNNER_UP_CONFIDENCES = [f"confidence_{rank}" for rank in range(2, 6)]
GUESS = "guess"  # the name as cender wrote it, by which a correction is recognised
CLASS_COLUMNS = ["cell_class", "class_confidence"]
ANSWER_COLUMNS = ["name", "confidence", *RUNNERS_UP, *RUNNER_UP_CONFIDENCES, GUESS, *CLASS_COLUMNS]
COLOURS = {"r": "red", "g": "green", "b": "blue"}
MIN_CONFIDENT, MIN_SHOWN_CONFIDENCE = 0.9, 0.3
NO_NAME = r"[\W_]*|unk|unknown|unnamed|unlabell?ed|unassigned|unidentified|-1"


def _find_column(frame: pd.DataFrame, *headings: str) -> str | None:
    found = [column for column in frame if str(column).lower() in headings]
    if len(found) > 1:
        raise CenderError(f"{found[0]} and {found[1]} are the same column; remove one.")
    return found[0] if found else None


def _read_names(frame: pd.DataFrame, heading: str) -> Array:
    if (column := _find_column(frame, heading)) is None:
        return np.full(len(frame), "", object)
    text = frame[column].astype(object).fillna("").astype(str).str.strip()
    lower = text.str.lower()
    return text.mask(lower.isin(MISSING) | lower.str.fullmatch(NO_NAME), "").to_numpy(object)


def _is_named_by_cender(frame: pd.DataFrame) -> bool:
    return bool(_find_column(frame, RUNNERS_UP[0]) or _find_column(frame, GUESS))


def read_given_names(frame: pd.DataFrame) -> Array:
    """Return the names that the user wrote or corrected. Names that cender guessed are empty."""
    names = _read_names(frame, "name")
    return np.where(names == _read_names(frame, GUESS), "", names)


def read_colours(frame: pd.DataFrame, name: str) -> Array | None:
    """Return (N, 3) colours, NaN where a row lacks any. Return None if the table has none."""
    columns = {short: _find_column(frame, short, long) for short, long in COLOURS.items()}
    if not any(columns.values()):
        return None
    if missing := [short for short, column in columns.items() if column is None]:
        raise CenderError(
            f"{name} has no column {missing[0]}; colours need r, g and b. Add it, or use positions "
            "alone with naming.use_colours=false."
        )
    sheet = Sheet(name, frame.set_axis(range(1, len(frame) + 1)), index_name="row")
    colours = np.column_stack([sheet.measurements(str(column)) for column in columns.values()])
    return np.where(np.isfinite(colours).all(axis=1, keepdims=True), colours, np.nan)


def round_confidence(confidence: Array) -> Array:
    """Round down, so that a confidence never reaches a limit by rounding."""
    return np.floor(confidence * 10**DECIMALS) / 10**DECIMALS


def build_answer_columns(
    names: Array, confidence: Array, given: Array, classes: Array, class_confidence: Array
) -> pd.DataFrame:
    """Build the name columns from (N, 5) names and confidences, the best first."""
    rounded = round_confidence(confidence)
    columns = [names[:, 0], rounded[:, 0], *names.T[1:], *rounded.T[1:]]
    columns += [np.where(given, "", names[:, 0]), classes, round_confidence(class_confidence)]
    return pd.DataFrame(dict(zip(ANSWER_COLUMNS, columns, strict=True)))


def with_answers(frame: pd.DataFrame, answers: pd.DataFrame) -> pd.DataFrame:
    """Append the name columns in `answers` to the table, replacing any from an earlier run."""
    earlier = ANSWER_COLUMNS if _is_named_by_cender(frame) else ["name"]
    kept = frame.drop(columns=[column for column in frame if str(column).lower() in earlier])
    clashing = {column: f"input_{column}" for column in ANSWER_COLUMNS}
    return kept.rename(columns=clashing).reset_index(drop=True).join(answers.reset_index(drop=True))


def read_id_names(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Read `id`, `name`, `confidence` and `guess` from id_names.csv or a table of id and name."""
    if isinstance(source, pd.DataFrame):
        sheet = Sheet.from_frame(source.set_axis(range(1, len(source) + 1)), COLUMNS, "the table")
    else:
        file = source / ID_NAMES if source.is_dir() else source
        if not file.is_file():
            raise CenderError(
                f"{file} does not exist; `cender name` writes it for tracked neurons."
            )
        sheet = Sheet.read(file, COLUMNS, min_known=2, example="id,name")
    if "id" not in sheet or "name" not in sheet:
        raise CenderError(f"{sheet.name} needs the columns id and name.")
    given = read_given_names(sheet.cells) != ""
    stated = sheet.measurements("confidence") if "confidence" in sheet else np.nan
    names = _read_names(sheet.cells, "name")
    table = pd.DataFrame(
        {
            "id": sheet.whole_numbers("id", UNKNOWN, if_empty=UNKNOWN),
            "name": names,
            "confidence": np.where(given, 1, stated),
            GUESS: np.where(given, "", names),
        }
    )
    # A table with a row for each volume repeats an id, and a correction may be in one row only.
    table = table[(table["id"] != UNKNOWN) & (names != "")]
    table = table[(table[GUESS] == "") | ~table["id"].isin(table["id"][table[GUESS] == ""])]
    table = table.drop_duplicates(["id", "name"])
    if (twice := table["id"].duplicated(keep=False)).any():
        id = table["id"][twice].iloc[0]
        first, second = table["name"][table["id"] == id].iloc[:2]
        raise CenderError(f"{sheet.name} names id {id} both {first} and {second}; keep one.")
    return table.reset_index(drop=True)


def format_names(id_names: pd.DataFrame) -> Mapping[int, str]:
    """Return each id's name to show. Uncertain names get a ?, and unlikely ones are left out."""
    given = read_given_names(id_names) != ""
    names, confidence = id_names["name"].to_numpy(object), id_names["confidence"].to_numpy(float)
    overruled = id_names["name"].str.upper().isin([name.upper() for name in names[given]])
    kept = given | ((names != "") & ~(confidence < MIN_SHOWN_CONFIDENCE) & ~overruled.to_numpy())
    shown = np.where(given | (confidence >= MIN_CONFIDENT), names, names + "?")
    return dict(zip(id_names["id"][kept].tolist(), shown[kept], strict=True))
