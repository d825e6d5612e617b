import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cender
from cender.io.tables import open_table, write_table
from cender.io.text import escape_formula, unescape_formula
from tests.helpers import VOXEL, small_animal

FORMULAS = [
    "=1+1",
    "+A1",
    "-2+3",
    "@SUM(A1:A2)",
    '=HYPERLINK("#A1","a, b")',
    "-ve control",
    "\uff1d1+1",
    "left;=1+1",
    'left;"=1+1',
    "two\n=1+1",
    "two\r=1+1",
    "tab\t=1+1",
    "'=1+1",
]


def points(**columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"t": 0, "id": range(count), "x": -1.5, "y": 0.0, "z": 0.0, **columns})


def formulas_in(path, delimiter):
    with path.open(newline="", encoding="utf-8") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=delimiter) for cell in row]
    signed = pd.Series([cell for cell in cells if cell.startswith((*"=+-@\uff1d",))], dtype=object)
    return list(signed[pd.to_numeric(signed, errors="coerce").isna()])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_or_heading_is_a_formula_and_all_read_back(tmp_path, delimiter, dtype):
    frame = points(**{"=note": pd.Series([*FORMULAS, None], dtype=dtype)})
    before = frame.copy()
    write_table(frame, tmp_path / "a.csv")
    assert formulas_in(tmp_path / "a.csv", delimiter) == []
    assert list(open_table(tmp_path / "a.csv").cells["=note"]) == [*FORMULAS, ""]
    assert frame.equals(before)


def test_numbers_and_plain_text_are_written_as_they_are(tmp_path):
    frame = points(
        text=["-3", "-1,5", "+2e-3", "-", "5'-UTR", "'quoted'", "'-3"],
        mixed=[-1, -2.5, None, np.nan, "a-b", True, ""],
        number=[-1e-9, np.nan, 0, 1, 2, 3, 4],
    )
    write_table(frame, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == frame.to_csv(index=False, lineterminator="\n")
    assert list(open_table(tmp_path / "a.csv").cells["text"]) == list(frame["text"])


@settings(max_examples=500)
@given(st.text("'\"=-+@;\t\r\n 1.ea", max_size=8))
def test_escaping_can_be_undone(text):
    assert unescape_formula(escape_formula(text)) == text


def test_an_undecodable_name_does_not_stop_the_writing(tmp_path):
    write_table(points(file=pd.Series(["caf\udce9.tif"], dtype=object)), tmp_path / "a.csv")
    assert open_table(tmp_path / "a.csv").cells["file"].item() == r"caf\udce9.tif"


def test_a_users_text_survives_tracking_twice(tmp_path):
    table = small_animal()[1].rename(columns={"t": "animal"})
    table = table.assign(animal="=worm" + table["animal"].astype(str), **{"@note": "-ve"})
    cender.track(table, out=tmp_path / "first")
    again = cender.track(tmp_path / "first", out=tmp_path / "second").neurons
    assert again[["animal", "@note"]].values.tolist() == table[["animal", "@note"]].values.tolist()
    files = list(tmp_path.glob("*/*.csv"))
    assert len(files) >= 6
    assert [formula for file in files for formula in formulas_in(file, ",")] == []


def test_a_repeated_run_returns_a_users_text_as_the_first_did(tmp_path, caplog):
    images, table = small_animal()
    names = np.resize([*FORMULAS, "NA", "", "AVAL"], len(table))
    write_table(table.assign(name=names, **{"@cage": "007"}), tmp_path / "named.csv")
    given = {"neurons": tmp_path / "named.csv", "out": tmp_path / "out", "voxel_size": VOXEL}
    with caplog.at_level("INFO"):
        first, again = (cender.run(images, **given).neurons for _ in range(2))
    assert "already holds" in caplog.text
    assert (list(again["name"]), set(again["@cage"])) == (list(names), {"007"})
    pd.testing.assert_frame_equal(first, again)
