"""Each numbered folder holds what a release wrote in that format. They must never be rewritten."""

from pathlib import Path

import pandas as pd
import pytest

import cender
from tests.helpers import VOXEL, small_animal

RECALLS = {"1": 13 / 14, "2": 1}


@pytest.fixture(params=RECALLS)
def stored(request):
    return Path(__file__).parent / request.param


def test_a_stored_model_finds_and_names_its_animal(stored):
    recording, _ = small_animal()
    results = cender.run(recording, model=stored / "model", voxel_size=VOXEL)
    scores = cender.evaluate(results, labels=stored / "labels.csv")
    assert scores["end_to_end"] > 0.9


def test_stored_results_can_be_scored_tracked_and_measured_again(stored):
    results, recording = stored / "results", small_animal()[0]
    scores = cender.evaluate(results, labels=stored / "labels.csv")
    assert (scores["top1"], scores["ids_renamed"]) == (1, False)
    assert scores["recall_centres"] == RECALLS[stored.name]
    again = cender.track(results)
    for table in ("neurons", "regions", "axes"):
        expected = pd.read_csv(results / f"{table}.csv")
        pd.testing.assert_frame_equal(getattr(again, table), expected)
    measured = cender.extract(recording, neurons=results, traces={"use_filled": True})
    assert list(map(str, measured.traces)) == list(pd.read_csv(results / "traces.csv"))
