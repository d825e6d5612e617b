from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender import CenderError
from cender.core.types import Points
from cender.io.tables import build_tables, open_table, parse_points, parse_regions, write_table

CLEAN = "t,id,x,y,z\n0,12,1.5,-2.25,3\n1,-1,4,5,6.125\n"
VALUES = [[0, 12, 1.5, -2.25, 3], [1, -1, 4, 5, 6.125]]


def read(folder, content, table=parse_points):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return table(open_table(folder / "a.csv"))


def values(frame):
    return frame[["t", "id", "x", "y", "z"]].to_numpy().tolist()


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (", ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Labels of worm 3, by Zoé\n\n", "sep=;\n"]),
    st.permutations(range(5)),
    st.booleans(),
)
def test_a_table_reads_alike_however_it_was_saved(
    tmp_path_factory, encoding, marks, newline, title, order, upper
):
    rows = [line.split(",") for line in (CLEAN.upper() if upper else CLEAN).split()]
    lines = [marks[0].join(row[i].replace(".", marks[1]) for i in order) for row in rows]
    text = (title + "\n".join(lines) + "\n\n").replace("\n", newline)
    assert values(read(tmp_path_factory.mktemp("csv"), text.encode(encoding))) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("-1", ""),
        CLEAN.replace("-1", "NaN"),
        CLEAN.replace(",12,", ",12.0,"),
        CLEAN.replace("x,y,z", "X (µm),y_um,z [um]"),
        CLEAN.replace("\n", ",,\n") + ",,,,\n",
        ",t,id,x,y,z\n0,0,12,1.5,-2.25,3\n1,1,-1,4,5,6.125\n",
        '"t","id","x","y","z"\n0,12,"1,5","-2,25",3\n1,-1,4,5,"6,125"\n',
        "# t,id,x,y,z\n0.0e+00,1.2e+01,1.5,-2.25,3\n1.0e+00,-1.0e+00,4,5,6.125\n",
    ],
)
def test_ordinary_spellings(tmp_path, text):
    assert values(read(tmp_path, text)) == VALUES


def test_other_columns_keep_their_text_and_no_id_column_means_unknown(tmp_path):
    frame = read(tmp_path, "t,x,y,z,Note\n0,1,2,3,007 \n0,2,2,3,NA\n")
    assert list(frame["Note"]) == ["007", "NA"]
    assert list(frame["id"]) == [-1, -1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        ("0,12,1,2,3\n", "no header row"),
        (b"PK\x03\x04\x00\x00\x08", "not a text file"),
        ("t,id,x,y\n0,1,2,3\n", "no column z"),
        ("t,id,x (px),y (px),z\n0,1,2,3,4\n", "no column x, y"),
        ("t,x,X,y,z\n0,1,2,3,4\n", "two columns named x"),
        (CLEAN + "2,1,1,5,2,5,3\n", "line 4: 7 values under 5"),
        (CLEAN + "2,1,1.5\n", "line 4: y is ''"),
        (CLEAN + "2,1,inf,1,1\n", "line 4: x is 'inf'"),
        (CLEAN + "2,AVAL,1,1,1\n", "line 4: id is 'AVAL'"),
        (CLEAN + "0.2,1,1,1,1\n", "line 4: t is '0.2', but should be a whole number"),
        (CLEAN + "-1,1,1,1,1\n", "line 4: t"),
        (CLEAN + "1.000,1,1,1,1\n", "thousands"),
        ('t,x,y,z\n0,987,1,1\n0,"1,023",1,1\n', "line 3: x is '1,023', which is ambiguous"),
        (CLEAN + "0,12,1,1,1\n", "line 4: id is '12', which its volume already has"),
        (CLEAN + '2,1,"1,1,1\n', "line 4"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    with pytest.raises(CenderError, match=message):
        read(tmp_path, text)


def test_width_and_height_are_not_taken_for_corners(tmp_path):
    with pytest.raises(CenderError, match="x1 is '3', but must be above x0"):
        read(tmp_path, "t,id,x0,y0,x1,y1,z\n0,1,40,50,3,3,0\n", parse_regions)


def test_a_frame_with_missing_ids_reads_like_a_file():
    frame = pd.DataFrame(VALUES, columns=list("TIXYZ"), index=[9, 9]).rename(columns={"I": "Id"})
    assert values(parse_points(open_table(frame.replace(-1, np.nan)))) == VALUES


def test_regions_follow_their_neuron_when_rows_are_sorted_or_deleted(worm):
    truth = worm.truth(2)
    tables = build_tables({2: truth})
    edited = type(tables)(tables.neurons.iloc[:0:-1], tables.regions).volumes()[2]
    assert list(edited.ids[edited.regions.neuron]) == [
        i for i in truth.ids[truth.regions.neuron] if i != truth.ids[0]
    ]


def test_ellipsoids_become_columns_that_keep_faint_intensities():
    plain = Points.unidentified(np.ones((1, 3)))
    fitted = replace(plain, ellipsoids=np.array([[1.23456789e-4, 1.23456, 0.1, 0.2, 2, 0.3, 3]]))
    assert list(build_tables({0: plain}).neurons) == ["t", "id", "x", "y", "z", "neuron"]
    columns = build_tables({0: plain, 1: fitted.without_ids()}).neurons.iloc[:, 6:]
    assert " ".join(columns) == "intensity cov_xx cov_xy cov_xz cov_yy cov_yz cov_zz"
    assert columns.iloc[0].isna().all()
    assert columns.iloc[1].tolist() == [1.23457e-4, 1.235, 0.1, 0.2, 2, 0.3, 3]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("9000,,1,2,3,007", None),
        ("9000,4,1e-05,2,3,", None),
        ("9.000,4,1,2,3,4", "line 9002: t is '9.000', which is ambiguous"),
        ("9000,4,1,2-3,3,4", "line 9002: y is '2-3'"),
        ("9000,4,1,2,3,4,5\n9001,4,1,2,3", "line 9002: 7 values"),
        ("8999,1,1,2,3,4", "line 9002: id is '1', which its volume already has"),
    ],
)
def test_a_long_table_reads_like_a_short_one(tmp_path, last, message):
    rows = "".join(f"{t},1,{t / 7:.3f},2.5,3,01\n" for t in range(9000))
    text = f"t,id,x,y,z,note\n{rows}{last}\n"
    if message:
        with pytest.raises(CenderError, match=message):
            read(tmp_path, text)
    else:
        pd.testing.assert_frame_equal(read(tmp_path, text), read(tmp_path, f"A title\n{text}"))


@given(st.lists(st.floats(), min_size=1, max_size=8))
def test_floats_are_written_as_pandas_writes_them(tmp_path_factory, values):
    table = pd.DataFrame({"a": [*values, 0.0, -0.0, np.nan] * 2}).assign(b=1)
    write_table(table, path := tmp_path_factory.mktemp("floats") / "table.csv")
    assert path.read_text() == table.to_csv(index=False, lineterminator="\n")
