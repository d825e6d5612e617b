"""Small results of which every value is known."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.core.results import MeanImage, Results
from cender.core.types import Recording
from cender.report.page import write_report
from tests.helpers import VOXEL, blobs, turned

VOLUMES, SHAPE = 40, (3, 150, 150)
IDS = [3, 10, 21, 22, 40, 1005]  # every other one shares its activity
BODY = np.array([[-15, 0, 0], [-9, 4, 0], [-3, -3, 0], [2, 3, 0], [8, -4, 0], [15, 1, 0]])
TWO_CHANNELS = {"reference": 0, "activity": 1}
# What happens to neuron 21, and the worst volume.
LOST, FILLED, SATURATED, WORST = range(10, 15), 20, 30, 25


def centres(t):
    """The animal turns right round, and drifts."""
    return turned(BODY, 0.16 * t) + np.array([20 + 0.1 * t, 22, 1.5])


def activity(t, id):
    return np.round(1 + np.sin(t / 3 + 2.5 * (IDS.index(id) % 2)) + id % 7 / 100, 2)


def recording(volumes=VOLUMES, name="worm.tif"):
    return Recording(name, (volumes, 2, *SHAPE), VOXEL, lambda t, _: blobs(SHAPE, centres(t)))


def results(volumes=VOLUMES):
    rows = [(t, id, *at) for t in range(volumes) for id, at in zip(IDS, centres(t), strict=True)]
    every = pd.DataFrame(rows, columns=["t", "id", "x", "y", "z"])
    t, special = every["t"], every["id"] == 21
    lost, filled, saturated = (
        special & t.isin(LOST),
        special & (t == FILLED),
        special & (t == SATURATED),
    )
    neurons = every.assign(confidence=np.where(t == WORST, 0.3, 0.9))[~lost & ~filled]
    stray = pd.DataFrame({"t": [0], "id": -1, "x": 20.0, "y": 29.0, "z": 1.5})
    values = every.assign(value=[activity(*row[:2]) for row in rows])[~lost & ~saturated]
    quality = neurons.groupby("t")["confidence"].sum().rename("quality") / len(IDS)
    to_label = pd.DataFrame({"t": [7, 33], "reason": ["posture", "doubt"], "rank": 1})
    return Results(
        neurons=pd.concat([neurons, stray], ignore_index=True),
        filled=every[lost | filled],
        volumes=quality.reset_index(),
        to_label=to_label[to_label["t"] < volumes],
        traces=values.pivot(index="t", columns="id", values="value").reset_index(),
        intensities=every.assign(filled=filled, flag=np.where(saturated, "saturated", ""))[~lost],
    )


def timed(results, rate=4):
    t = results.traces["t"]
    return replace(results, times=pd.DataFrame({"t": t, "seconds": t / rate}))


def with_mean(results):
    """In the mean the head is level, and neuron 10 lies deepest. Neuron 77 has no trace."""
    positions = np.vstack([BODY, [21, -2, 0]]) + np.array([28.0, 14, 6])
    positions[1, 2] = 12
    neurons = pd.DataFrame(positions, columns=[*"xyz"]).assign(id=[*IDS, 77], found_in="volumes")
    neurons.loc[2, "found_in"] = "mean"
    image = blobs((14, 90, 200), positions).astype(np.float32)
    return replace(results, mean=MeanImage(image, VOXEL), mean_neurons=neurons)


def without_volumes(results, times):
    """As if no neuron had been found in them."""
    kept = {name: table[~table["t"].isin(times)] for name, table in results.tables().items()}
    return replace(results, **kept)


def written(folder, worm=None, tables=None, channels=TWO_CHANNELS, skipped=(), settings=None):
    folder.mkdir(exist_ok=True)
    worm = worm or recording()
    write_report(folder, worm, tables or results(len(worm)), channels, skipped, settings or {})
    return folder / "report.html"


def images_in(report):
    data = re.search(r'application/json">(.*?)</script>', report.read_text("utf-8"))[1]
    return {int(t): base64.b64decode(it) for t, it in json.loads(data)["images"].items()}
