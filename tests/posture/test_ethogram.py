import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid

import cender
from cender.config import load_config
from cender.simulation.locomotion import Locomotion

RATE = 15
# Seconds, velocity in µm/s, and by how many radians the track curls in that time.
SCRIPT = [
    (8, 200, 0),
    (3, -250, 0),
    (5, 200, 0),
    (4, 0, 0),
    (4, 200, 0),
    (3, 200, 3.6),
    (9, 200, 0),
]
MOMENTS = {4: "forward", 9.5: "reverse", 13: "forward", 18: "pause", 22: "forward", 35: "forward"}


def crawl():
    """Return the (T, N) centrelines in µm of an animal that follows its own track, and velocity."""
    velocity = np.concatenate([np.full(seconds * RATE, speed) for seconds, speed, _ in SCRIPT])
    nose, arc = 1500 + np.cumsum(velocity) / RATE, np.arange(0, 8000, 5.0)
    curl = np.interp(arc, [nose[24 * RATE], nose[27 * RATE]], [0, SCRIPT[5][2]])
    track = cumulative_trapezoid(np.exp(1j * (0.7 * np.sin(arc / 100) + curl)), arc, initial=0)
    return np.interp(nose[:, None] - np.linspace(0, 1000, 30), arc, track), velocity


def tabulate(lines):
    t, point = np.indices(lines.shape).reshape(2, -1)
    return pd.DataFrame({"t": t, "point": point, "x": lines.real.ravel(), "y": lines.imag.ravel()})


def states_at(table, moments):
    return {s: table["state"][(table["seconds"] - s).abs().idxmin()] for s in moments}


def test_centrelines_give_the_states_and_the_velocity_wherever_the_camera_goes():
    lines, velocity = crawl()
    table = cender.behaviour(tabulate(lines), rate=RATE)
    assert states_at(table, [*MOMENTS, 27.5]) == MOMENTS | {27.5: "turn"}
    assert np.median(np.abs(table["velocity"] - velocity)) < 5
    assert table["curvature"][27 * RATE] > table["curvature"][4 * RATE] + 0.5

    turns = np.exp(1j * np.linspace(0, 9, len(lines)))[:, None]
    followed = ((lines - lines.mean(axis=1, keepdims=True)) * turns).conj() / 3
    other = cender.behaviour(tabulate(followed), rate=RATE)
    assert other["state"].equals(table["state"])
    np.testing.assert_allclose(other["velocity"], table["velocity"], atol=0.01)


def test_a_gap_stays_empty_and_a_wrong_frame_makes_no_bout():
    lines, _ = crawl()
    lines[60] = lines[60, ::-1]
    rows = tabulate(lines).query("t < 200 or t >= 230")
    table = cender.behaviour(rows, rate=RATE, ethogram={"delay": 2})
    assert table["state"][200:230].isna().all() and table["velocity"][200:230].isna().all()
    assert (table["state"][:110] == "forward").all() and table["state"][230] == "forward"
    assert table["seconds"][RATE] == 3


@pytest.mark.parametrize("backwards_first", [False, True])
def test_a_stage_log_gives_the_states_in_any_unit(backwards_first, tmp_path):
    start = 8 * RATE * backwards_first
    path, seconds = crawl()[0].mean(axis=1)[start:] / 1000, np.arange(start, 36 * RATE) / RATE
    log = pd.DataFrame({"Time (s)": seconds, "X (mm)": path.real, "Y (mm)": path.imag})
    log.round(5).to_csv(tmp_path / "stage.csv", index=False, sep=";", decimal=",")
    table = cender.behaviour(tmp_path / "stage.csv", out=tmp_path / "out")
    wanted = {s: state for s, state in MOMENTS.items() if s > start / RATE}
    assert states_at(table, wanted) == wanted
    assert "turn" in set(table["state"][table["seconds"].between(25, 31)])
    assert table["velocity"][table["seconds"].between(12, 15)].mean() == pytest.approx(175, abs=20)
    assert (tmp_path / "out/ethogram.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("rate", "updates", "step"), [(100, 30, 0), (20, 2, 0), (20, 20, 10), (1, 1, 0)]
)
def test_a_log_that_repeats_or_rounds_its_positions_is_no_pause(rate, updates, step):
    seconds = np.arange(0, 20, 1 / rate) + np.random.default_rng(0).uniform(0, 0.004, 20 * rate)
    path = 80 * np.exp(0.5j) * np.floor(seconds * updates) / updates
    path = step * (path / step).round() if step else path
    table = cender.behaviour(pd.DataFrame({"seconds": seconds, "x": path.real, "y": path.imag}))
    assert (table["state"] == "forward").mean() > 0.95
    assert table["velocity"].median() == pytest.approx(80, rel=0.15)


def test_a_log_in_millimetres_that_does_not_say_so_is_queried(caplog):
    cender.behaviour(pd.DataFrame({"seconds": np.arange(50) / 5, "x": np.arange(50) / 30, "y": 0}))
    assert "headings like `x (mm)`" in caplog.text


def test_the_simulated_animals_reversals_are_found():
    animal = Locomotion(load_config({}).simulation.movie, 900, np.random.default_rng(700))
    body = np.outer(np.linspace(-500, 500, 30), [1, 0, 0])
    lines = np.array([animal.bend_points(body, t)[0][:, :2] @ [1, 1j] for t in range(900)])
    found = cender.behaviour(tabulate(lines), rate=RATE)["state"] == "reverse"
    assert 2 * (found & animal.reversing).sum() / (found.sum() + animal.reversing.sum()) > 0.9


def test_the_real_animal_backs_and_then_turns(data):
    table = cender.behaviour(data / "posture/centrelines.csv", rate=RATE)
    seen_by_eye = {200: "forward", 310: "reverse", 500: "forward", 700: "forward", 820: "reverse"}
    assert table["state"][list(seen_by_eye)].to_dict() == seen_by_eye


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (tabulate(crawl()[0][:9]), {}, "give rate="),
        (tabulate(crawl()[0][:9]), {"rate": 1 / 15}, "frames per second"),
        (tabulate(crawl()[0][:9]), {"rate": 15, "map": "."}, "has no map.yaml"),
        (pd.DataFrame({"t": [0, 1, 2], "x": 0, "y": 0}), {}, "seconds,x,y for a stage log"),
        (pd.DataFrame({"seconds": [0, 1, 1], "x": 0, "y": 0}), {}, "an earlier row"),
        (pd.DataFrame({"seconds": [0, 1, 2], "x (px)": 0, "y": 0}), {}, "in µm"),
        (pd.DataFrame({"seconds": [0, 50, 100], "x": 0, "y": 0}), {}, "times are in seconds"),
    ],
)
def test_bad_input_is_explained(table, settings, message):
    with pytest.raises(cender.CenderError, match=message):
        cender.behaviour(table, **settings)
