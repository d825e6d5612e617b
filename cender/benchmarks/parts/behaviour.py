"""Behaviour from centrelines and from a stage, and its correlation with real traces."""

from itertools import product

import cv2
import numpy as np
import pandas as pd
import tifffile
from scipy import stats

import cender
from cender.benchmarks.behaviour_camera import draw_dark_field
from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.part import Column, Part, Rows, average, count, number, percent
from cender.benchmarks.timing import time_verb
from cender.config import load_config
from cender.core.types import Array
from cender.inputs.behaviour import load_behaviour
from cender.posture.ethogram import REVERSE, STATES
from cender.report.behaviour import STATE_COLOURS, draw_ethogram
from cender.simulation.cord import RADIUS
from cender.simulation.locomotion import STAGE_LAG_SECONDS, Locomotion

FRAMES, PIXEL, SIDE = 900, 7.0, 170  # a minute of a 1 mm animal
BODY = np.outer(np.linspace(-500, 500, 201), [1, 0, 0])
STAGE_ERROR = 1.0  # µm
TUNING_ANIMALS = 2  # the first ones, on which the test was chosen
TILE, TILE_COLUMNS, TILE_STEP = 96, 15, 5  # a row of the sheet is five seconds


def _score_reversals(table: pd.DataFrame, reversing: Array) -> dict[str, float]:
    """Score each frame, and each bout: one is found if a bout of the other kind overlaps it."""
    found = (table["state"] == REVERSE).to_numpy()

    def share_met(bouts: Array, others: Array) -> float:
        numbers = np.cumsum(np.diff(bouts, prepend=False) & bouts)
        return float(pd.Series(others[bouts]).groupby(numbers[bouts]).any().mean())

    recall, precision = share_met(reversing, found), share_met(found, reversing)
    return {
        "bouts": int((np.diff(reversing, prepend=False) & reversing).sum()),
        "f1_frames": 2 * (found & reversing).sum() / (found.sum() + reversing.sum()),
        "f1_bouts": 2 * recall * precision / max(recall + precision, 1e-9),
    }


def _film(animal: Locomotion, frames: int, rng: np.random.Generator) -> Array:
    lines = (animal.bend_points(BODY, t)[0][:, :2] @ [1, 1j] for t in range(frames))
    centre = SIDE / 2 * (1 + 1j)
    return np.array(
        [draw_dark_field(it / PIXEL + centre, RADIUS / PIXEL, SIDE, rng) for it in lines]
    )


def _find_reversals(bench: Bench, seed: int) -> Rows:
    settings = load_config({"simulation.movie.reversals": bench.pick(8, 30)}).simulation.movie
    frames, rng = bench.pick(FRAMES, 75), np.random.default_rng(seed)
    animal = Locomotion(settings, frames, rng)
    movie = _film(animal, frames, rng)
    nose = animal.bend_points(BODY[:1], 0)[0][0, :2] / PIXEL + SIDE / 2
    noses = bench.pick(None, [0, *nose.tolist()])  # a few seconds do not show which end leads
    lines, _ = time_verb(cender.centreline, movie, centreline={"noses": noses})
    stage = animal.stage + rng.normal(0, STAGE_ERROR, (frames, 2)) @ [1, 1j]
    log = {"seconds": np.arange(frames) / settings.rate, "x": stage.real, "y": stage.imag}
    ways = {
        "a movie's centrelines": (lines, 0),
        "a stage log": (pd.DataFrame(log), 0),
        "the same, with its lag given as `ethogram.delay`": (pd.DataFrame(log), -STAGE_LAG_SECONDS),
    }
    for way, (table, delay) in ways.items():
        derived = cender.behaviour(table, rate=settings.rate, ethogram={"delay": delay})
        derived = load_behaviour(derived, frames, log["seconds"])
        velocity = derived["velocity"].corr(pd.Series(animal.velocity))
        yield {"way": way, **_score_reversals(derived, animal.reversing), "velocity": velocity}


def measure_reversals(bench: Bench) -> Rows:
    return average((row for seed in bench.seeds for row in _find_reversals(bench, seed)), "way")


def _draw_states(frames: Array, noses: pd.DataFrame, states: pd.Series) -> Array:
    """Return a sheet of frames, each with its nose marked, and edged in its state's colour."""
    tiles = []
    for t in states.index[::TILE_STEP]:
        grey = cv2.normalize(frames[t], np.empty(0), 0, 255, cv2.NORM_MINMAX).astype(np.uint8)
        tile = cv2.cvtColor(cv2.resize(grey, (TILE, TILE)), cv2.COLOR_GRAY2BGR)
        if t in noses.index:
            x, y = noses.loc[t, ["x_px", "y_px"]] * TILE / np.array(frames[t].shape[::-1])
            cv2.circle(tile, (round(x), round(y)), 3, (255, 0, 255), -1)
        colour = tuple(bytes.fromhex(STATE_COLOURS.get(states[t], "#ffffff")[1:])[::-1])
        cv2.rectangle(tile, (0, 0), (TILE - 1, TILE - 1), colour, 5)
        tiles.append(cv2.putText(tile, str(t), (6, 16), cv2.FONT_HERSHEY_PLAIN, 0.9, (0, 0, 0)))
    tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % TILE_COLUMNS)
    rows = range(0, len(tiles), TILE_COLUMNS)
    return np.vstack([np.hstack(tiles[first : first + TILE_COLUMNS]) for first in rows])


def measure_ethogram(bench: Bench) -> Rows:
    """Derive the real movie's ethogram from cender's centrelines, and from another tracker's."""
    frames = tifffile.imread(bench.require("posture/frames.tif"))
    given = pd.read_csv(bench.require("posture/centrelines.csv"))
    shown = bench.pick(range(len(frames)), range(200, 230))
    lines = time_verb(cender.centreline, frames[shown])[0].eval(f"t = t + {shown[0]}")
    own, other = (cender.behaviour(table, rate=15) for table in (lines, given))
    noses = lines[lines["point"] == 0].set_index("t")
    sheet = _draw_states(frames, noses, own["state"][shown[0] :])
    (bench.pictures / "ethogram-frames.png").write_bytes(cv2.imencode(".png", sheet)[1].tobytes())
    (bench.pictures / "ethogram.png").write_bytes(draw_ethogram(own))
    both = own.join(other.add_suffix("_other")).dropna(subset=["state", "state_other"])
    row = {state: (own["state"].dropna() == state).mean() for state in STATES}
    row |= {"frames": len(both), "agreement": (both["state"] == both["state_other"]).mean()}
    yield row | {"velocity": both["velocity"].corr(both["velocity_other"])}


def _test_plainly(traces: pd.DataFrame, measures: pd.DataFrame) -> float:
    """Return the significant share under Pearson's own test, with the same correction."""
    both = traces.join(measures, how="inner").dropna()
    p = [stats.pearsonr(both[[*traces]], both[[name]]).pvalue for name in measures]
    return float((stats.false_discovery_control(np.nan_to_num(np.ravel(p), nan=1)) <= 0.05).mean())


def measure_tuned_neurons(bench: Bench) -> Rows:
    if len(files := bench.find("behaviour/*-traces.csv")) < 2:
        raise UnavailableError("the data folder lacks two animals in behaviour/")
    traces = [pd.read_csv(file) for file in files]
    behaviours = [pd.read_csv(str(f).removesuffix("traces.csv") + "behaviour.csv") for f in files]
    rows = []
    for first, second in product(range(len(files)), repeat=2):
        table = cender.correlate(traces[first], behaviour=behaviours[second])
        measures = behaviours[second].drop(columns="seconds").set_index("t")
        row = {
            "way": "its own" if first == second else "another animal's",
            "animals": "apart" if max(first, second) >= TUNING_ANIMALS else "chosen on",
            "significant": table["significant"].mean(),
            "uncorrected": (table["p"] < 0.05).mean(),
            "pearson": _test_plainly(traces[first].set_index("t"), measures),
        }
        rows += [row, row | {"animals": "all"}]
    groups = pd.DataFrame(rows).groupby(["way", "animals"])
    extremes = groups["significant"].agg(pairings="size", least="min", most="max")
    yield from groups.mean().join(extremes).reset_index().to_dict("records")


REVERSALS = {
    "way": Column("From"),
    "bouts": number("Reversals in a movie", 1),
    "f1_frames": number("F1 by frame"),
    "f1_bouts": number("F1 by reversal"),
    "velocity": number("Velocity's correlation"),
}
ETHOGRAM = {
    **{state: percent(state.capitalize(), 0) for state in STATES},
    "frames": count("Frames that both trackers have"),
    "agreement": percent("Same state"),
    "velocity": number("Velocities' correlation"),
}
TUNED = {
    "way": Column("Behaviour"),
    "animals": Column("Animals"),
    "pairings": count("Pairings"),
    "significant": percent("Significant"),
    "least": percent("Least"),
    "most": percent("Most"),
    "uncorrected": percent("p < 0.05"),
    "pearson": percent("Significant by Pearson's test"),
}
PARTS = [
    Part(measure_reversals, "simulated", REVERSALS, tuple(range(700, 706))),
    Part(measure_ethogram, "real", ETHOGRAM),
    Part(measure_tuned_neurons, "real", TUNED),
]
