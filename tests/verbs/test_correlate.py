import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import cender
from cender.cli.main import main
from cender.inputs.behaviour import load_behaviour, resample

VOLUMES, RATE = 300, 2.0


def speed(seconds):
    rng = np.random.default_rng(0)
    return np.sin(np.outer(seconds, rng.uniform(0.3, 1.5, 30)) + rng.uniform(0, 7, 30)).sum(axis=1)


def film(rate, seconds=VOLUMES / RATE):
    table = pd.DataFrame({"seconds": (times := np.arange(0, seconds, 1 / rate)), "v": speed(times)})
    return table.assign(state=np.where(table["v"] < 0, "reverse", "forward"))


@pytest.fixture(scope="module")
def traces():
    values = np.random.default_rng(1).normal(0, 2, (VOLUMES, 8))
    values[:, :2] += speed(np.arange(VOLUMES) / RATE)[:, None] * [1, -1]
    return (
        pd.DataFrame(values.round(3), columns=[3, 7, *range(10, 16)]).rename_axis("t").reset_index()
    )


def list_tuned(table, behaviour):
    rows = table[table["significant"] & (table["behaviour"] == behaviour)]
    return dict(zip(rows["id"], np.sign(rows["r"]), strict=True))


@pytest.mark.parametrize("rate", [0.9, 2, 3.1, 30])
def test_behaviour_at_any_rate_and_with_gaps_gives_the_same_neurons(traces, rate):
    behaviour = film(rate).query("seconds < 40 or seconds > 55").sample(frac=1, random_state=0)
    table = cender.correlate(traces, behaviour=behaviour, rate=RATE)
    assert list(table)[:5] == ["id", "behaviour", "r", "p", "significant"]
    assert list_tuned(table, "v") == {3: 1, 7: -1}
    assert list_tuned(table, "state=reverse") == {3: -1, 7: 1}
    assert table["r"][0] > 0.8
    by_volume = load_behaviour(behaviour, VOLUMES, np.arange(VOLUMES) / RATE)
    assert by_volume[82:109].isna().all(axis=None) and by_volume[:77].notna().all(axis=None)


@given(st.floats(0.05, 5), st.floats(-3, 0))
def test_resampling_keeps_a_straight_line(step, start):
    times, wanted = np.arange(start, 40, step), np.arange(3.0, 30)
    np.testing.assert_allclose(resample(2 * times, times, wanted), 2 * wanted, atol=1.01)


def test_the_command_takes_a_table_by_volume_as_a_spreadsheet_saves_it(traces, tmp_path):
    traces.to_csv(tmp_path / "traces.csv", index=False)
    behaviour = film(RATE).rename_axis("t").reset_index().round(4)
    expected = cender.correlate(traces, behaviour=behaviour)
    assert expected["r"][0] == pytest.approx(traces[3].corr(behaviour["v"]), abs=1e-4)
    behaviour["state"] = behaviour["state"].mask(
        behaviour["t"] % 2 == 0, behaviour["state"].str.title()
    )
    behaviour.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    words = [f"input={tmp_path / 'traces.csv'}", f"behaviour={tmp_path / 'b.csv'}"]
    assert main(["correlate", *words, f"out={tmp_path / 'out'}"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/correlations.csv"), expected)
    assert (tmp_path / "out/correlations.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("behaviour", "settings", "message"),
    [
        (film(10), {}, "give rate="),
        (film(2)[["v"]].assign(t=range(1, 301)), {}, "counts t from 1"),
        (film(10).rename_axis("t").reset_index(), {}, "t must count the recording's 300"),
        (
            film(2).rename_axis("t").reset_index().eval("seconds = seconds + 9"),
            {"rate": 2},
            "Remove",
        ),
        (film(10).eval("seconds = seconds + 1e9"), {"rate": 2}, "recording's clock"),
        (film(10).drop(columns="seconds"), {"rate": 2}, "needs a column `seconds`"),
        (film(10)[["seconds"]], {"rate": 2}, "has no measure"),
        (film(10).round(0), {"rate": 2}, "an earlier row"),
        (film(10)[["seconds"]].assign(x=0, y=0), {"rate": 2}, "`cender behaviour` first"),
        (film(1).assign(v=["fast", *range(149)]), {"rate": 2}, "v is 'fast'"),
        (film(1).assign(note=[f"n{i}" for i in range(150)]), {"rate": 2}, "remove that column"),
        (film(10)[["seconds"]].assign(v=1), {"rate": 2}, "both vary"),
    ],
)
def test_bad_behaviour_is_explained(traces, behaviour, settings, message):
    with pytest.raises(cender.CenderError, match=message):
        cender.correlate(traces, behaviour=behaviour, **settings)


def test_none_is_a_category_and_a_constant_one_is_said_to_be_untested(traces, caplog):
    behaviour = film(5).assign(odour=lambda it: np.where(it["v"] > 0, "salt", "None"), food="on")
    table = cender.correlate(traces, behaviour=behaviour, rate=RATE)
    assert list_tuned(table, "odour=none") == {3: -1, 7: 1}
    assert "food=on is not tested" in caplog.text


@pytest.mark.slow
def test_a_repeat_keeps_the_report_and_another_runs_names_are_refused(behaving, tmp_path):
    results = shutil.copytree(behaving, tmp_path / "results")
    behaviour = pd.read_csv(results / "behaviour_by_volume.csv")
    options = {"behaviour": behaviour, "out": tmp_path / "out"}
    cender.correlate(results, recording=behaving.parent / "worm.tif", **options)
    cender.correlate(results, recording=tmp_path / "moved.tif", **options)
    assert (tmp_path / "out/behaviour_report.html").exists()
    neurons = pd.read_csv(results / "neurons.csv").eval("id = id + 1")
    other = cender.Results(names=neurons, id_names=pd.DataFrame({"id": [1], "name": ["AVAL"]}))
    with pytest.raises(cender.CenderError, match="under other ids"):
        cender.correlate(results, behaviour=behaviour, names=other)


def test_real_traces_go_with_their_own_behaviour_and_not_with_another_animals(data):
    traces, own, other = (
        data / f"behaviour/2022-{name}.csv"
        for name in ("07-27-38-traces", "07-27-38-behaviour", "08-02-31-behaviour")
    )
    assert cender.correlate(traces, behaviour=own)["significant"].mean() >= 0.1
    assert cender.correlate(traces, behaviour=other)["significant"].mean() <= 0.01


@pytest.mark.slow
def test_the_exports_carry_the_behaviour_that_was_correlated(behaving, tmp_path):
    results = shutil.copytree(behaving.parent, tmp_path / "copy") / "results"
    by_volume = pd.read_csv(results / "behaviour_by_volume.csv")
    cender.export(results, format=["matlab", "nwb"], out=tmp_path / "out")
    exported = loadmat(tmp_path / "out/neurons.mat", simplify_cells=True)["behaviour"]
    np.testing.assert_array_equal(exported["velocity"], by_volume["velocity"])
    assert exported["state"][0] == by_volume["state"][0]
    with pytest.importorskip("pynwb").NWBHDF5IO(tmp_path / "out/neurons.nwb") as file:
        series = file.read().processing["behavior"]["BehavioralTimeSeries"]
        np.testing.assert_allclose(series["velocity"].data[:], by_volume["velocity"], rtol=1e-6)
        assert series["state"].description == "0 is forward, 1 is reverse, and -1 is unknown."
        codes = by_volume["state"].map({"forward": 0, "reverse": 1}).fillna(-1)
        assert list(series["state"].data[:]) == list(codes)
        assert series["state"].rate == 5
    assert len(cender.track(tmp_path / "out/neurons.nwb").neurons)
