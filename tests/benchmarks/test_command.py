import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import cender
from cender.benchmarks import catalogue, page
from cender.benchmarks.page import TEXT_FOLDER
from cender.benchmarks.part import Column, Part, percent
from cender.benchmarks.store import TableStore
from cender.cli.main import main
from tests.helpers import contents

ROOT = Path(__file__).parents[2]


@pytest.fixture
def steps(monkeypatch):
    """Puts two small parts in place of the trackers', and lists the steps that they compute."""
    done = []

    def step(number):
        if "stop" in done and number == 2:
            done.remove("stop")
            raise KeyboardInterrupt
        done.append(number)
        return number / 4

    def trackers_real(bench):
        size = len(bench.require("nerve/points.csv").read_text())
        yield {"name": "NA", "share": bench.run_once(lambda: size / 100, "size"), "published": 0.5}

    def trackers_simulated(bench):
        for number in (1, 2):
            yield {
                "name": "step",
                "share": bench.run_once(lambda n=number: step(n), "step", number),
            }

    columns = {"name": Column("Name"), "share": percent("Share"), "published": percent("Published")}
    parts = [Part(trackers_real, "real", columns), Part(trackers_simulated, "simulated", columns)]
    monkeypatch.setitem(catalogue.GROUPS, "trackers", parts)
    text = page._read_section
    section = text("trackers").partition("### A second animal")[0]
    monkeypatch.setattr(
        page, "_read_section", lambda name: section if name == "trackers" else text(name)
    )
    return done


@pytest.fixture
def measure(tmp_path):
    (tmp_path / "data").mkdir()
    paths = {"out": tmp_path / "out", "data": tmp_path / "data"}
    return lambda **settings: cender.benchmark(
        **paths | {"parts": "trackers"} | settings
    ).read_text("utf-8")


def add_data(folder, text):
    (folder / "data/nerve").mkdir(exist_ok=True)
    (folder / "data/nerve/points.csv").write_text(text)


def test_missing_data_are_named_and_measured_once_they_are_there(steps, measure, tmp_path):
    page = measure()
    assert (
        "`parts=trackers-real` has not been measured: the data folder lacks nerve/points.csv"
        in page
    )
    assert "| step | 25.0% |\n| step | 50.0% |\n\n**Simulated data.**" in page
    with pytest.raises(cender.CenderError, match=r"Nothing could be measured.*nerve/points\.csv"):
        measure(parts="trackers-real")
    add_data(tmp_path, "1234")
    assert "| NA | 4.0% | 50.0% |\n\n**Real data.**" in measure()
    assert pd.read_csv(tmp_path / "out/benchmarks/tables/trackers-real.csv")["share"][0] == 0.04
    assert steps == [1, 2]


def test_a_stopped_run_goes_on_where_it_was(steps, measure, tmp_path):
    add_data(tmp_path, "1234")
    steps.append("stop")
    with pytest.raises(KeyboardInterrupt):
        measure()
    assert "4.0%" in (tmp_path / "out/benchmarks.md").read_text("utf-8")
    assert "| step | 50.0% |" in measure()
    assert steps == [1, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"quick": True}, "quick"), ({"seeds": [4]}, "seeds"), ({}, "other data")],
)
def test_a_table_is_replaced_only_with_overwrite(steps, measure, tmp_path, change, message):
    add_data(tmp_path, "1234")
    measure()
    before = contents(tmp_path / "out")
    add_data(tmp_path, "1234" if change else "12345")
    with pytest.raises(cender.CenderError, match=f"{message}.*overwrite=true"):
        measure(**change)
    assert contents(tmp_path / "out") == before
    page = measure(**change, overwrite=True)
    assert {"quick": "mean nothing", "seeds": "seed 4;", "other data": "| 5.0% |"}[message] in page


def test_a_table_outlives_its_data(steps, measure, tmp_path):
    add_data(tmp_path, "1234")
    measure()
    shutil.rmtree(tmp_path / "data/nerve")
    assert "| 4.0% |" in measure(overwrite=True)


def test_without_scikit_learn_only_figure_8_is_left_out(measure, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "sklearn.manifold", None)
        with pytest.raises(cender.CenderError, match=r"t-SNE panel needs sklearn.*\[benchmark\]"):
            measure(parts="figure-8", quick=True)
        assert not list(tmp_path.glob("out/benchmarks/cache/*/model-*"))  # nothing was trained
        page = measure(parts=["figure-8", "difficulty"], quick=True)
    assert re.search(r'`parts=figure-8` has not been measured: .*\[benchmark\]"`\.\*', page)
    assert "`parts=difficulty`, seed 0" in page


def test_a_users_own_page_is_kept(steps, measure, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/benchmarks.md").write_text("mine")
    with pytest.raises(cender.CenderError, match="not from this command"):
        measure()
    assert list(contents(tmp_path / "out").values()) == [b"mine"]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("parts=table4", "did you mean table-4?"),
        ("data=lost", "not a folder"),
        ("seed=1", "does not take seed="),
    ],
)
def test_faulty_settings_are_refused(tmp_path, caplog, word, message):
    assert main(["benchmark", word, f"out={tmp_path / 'out'}"]) == 1
    assert message in caplog.text
    assert not (tmp_path / "out").exists()


def test_each_part_has_one_place_in_its_groups_text():
    for group, parts in catalogue.GROUPS.items():
        places = re.findall(r"^\{(.*)\}$", (TEXT_FOLDER / f"{group}.md").read_text("utf-8"), re.M)
        assert sorted(places) == sorted(part.name for part in parts)
    names = [
        *catalogue.GROUPS,
        *(part.name for parts in catalogue.GROUPS.values() for part in parts),
    ]
    assert len(names) == len(set(names))


def test_the_manuals_page_is_what_the_command_writes_from_its_tables(tmp_path):
    shutil.copytree(
        ROOT / "docs/benchmarks", tmp_path / "benchmarks", ignore=shutil.ignore_patterns("cache")
    )
    page = cender.benchmark(out=tmp_path, parts=[]).read_text("utf-8")
    assert page == (ROOT / "docs/benchmarks.md").read_text("utf-8")
    assert "has not been measured" not in page
    assert "Quick mode" not in page


def test_format_1_opens(tmp_path):
    shutil.copytree(ROOT / "tests/formats/benchmarks-1", tmp_path / "benchmarks")
    page = cender.benchmark(out=tmp_path, parts=[]).read_text("utf-8")
    assert (
        f"| `cpd` | {TableStore(tmp_path).read_table('trackers-simulated')['accuracy'][1]:.1%} |"
        in page
    )
    assert "| `cpd` | 84.9% |" in page
