"""Every part in quick mode, into one folder so that they share their trials."""

import os

import pytest

import cender
from cender.benchmarks.catalogue import select_parts
from cender.benchmarks.store import TableStore


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("benchmarks")


@pytest.mark.parametrize("part", select_parts(None), ids=lambda part: part.name)
def test_a_part_gives_its_table_and_figure(part, out):
    try:
        page = cender.benchmark(out=out, parts=part.name, quick=True).read_text("utf-8")
    except cender.CenderError as error:
        if "Nothing could be measured" not in str(error) or os.environ.get("CI") == "true":
            raise
        pytest.skip(str(error))
    table = TableStore(out).table(part.name)
    assert f"`parts={part.name}`, seed" in page
    assert table.select_dtypes("number").notna().any(axis=None)
    # Quick mode runs only two detectors, and this table has a column for each.
    shown = {"scenes", "count", "dense", "watershed"} if part.name == "varied" else part.columns
    least = len(shown) if part.name == "varied" else 0.75 * len(shown)
    assert len(table.columns.intersection([*shown])) >= least
    assert TableStore(out).figure(part.name).exists() == bool(part.draw)
    if part.data == "marked":
        assert table["data"].str.contains("real|simulated").any()
