import numpy as np
import pandas as pd
import pytest

from cender.benchmarks.following_scores import (
    find_duplicates,
    find_empty_ids,
    find_followed,
    measure_jumping,
    score_confidence,
)
from cender.benchmarks.real_head.clicks import choose_clicks, remove_nuclei, score_clicks
from cender.benchmarks.real_head.recording import Head
from cender.core.types import VoxelSize

NAN = np.nan


def table(tracks):
    """Build ten volumes from each id's x, which is one number or ten. NaN leaves a row out."""
    rows = [
        (t, id, x, 0.0, 0.0)
        for id, places in tracks.items()
        for t, x in enumerate(np.broadcast_to(places, 10).astype(float))
    ]
    return pd.DataFrame(rows, columns=["t", "id", "x", "y", "z"]).dropna(ignore_index=True)


def test_a_nucleus_is_followed_by_one_id_that_is_near_in_nine_volumes_of_ten():
    reference = table({0: 0, 1: 10, 2: 20, 3: 30, 4: 40, 5: [50] * 5 + [NAN] * 5})
    found = {
        10: [1.9] * 9 + [5],
        11: [10] * 8 + [NAN] * 2,
        12: 22.1,
        13: [30] * 5 + [40] * 5,
        14: [40] * 5 + [30] * 5,
        15: [50] * 5 + [70] * 5,  # its nucleus has left the field
    }
    assert find_followed(table(found), reference).to_dict() == {0: 10, 5: 15}
    assert find_followed(table({10: 99}), reference).empty


def test_an_id_between_two_nuclei_follows_only_one():
    reference = table({0: 0, 1: 3})
    assert len(find_followed(table({7: 1.5}), reference)) == 1
    assert find_followed(table({7: 1.5, 8: -1}), reference).to_dict() == {0: 8, 1: 7}


def test_duplicates_share_a_place_or_take_turns_on_a_nucleus():
    found = {
        1: [0] * 7 + [NAN] * 3,
        2: [NAN] * 7 + [0] * 3,
        3: 50,  # on no nucleus of the reference
        4: [51] * 4 + [NAN] * 6,
        5: 10,
        6: [10.5] * 2 + [30] * 8,  # it only passes by
    }
    assert find_duplicates(table(found), table({0: 0, 1: 10})) == [2, 4]


def test_a_step_jumps_only_against_its_neighbours():
    drift = 5.0 * np.arange(10)
    tracks = {id: 10 * id + drift for id in range(6)}
    assert measure_jumping(table(tracks)) == 0
    tracks[2][4] += 2.5
    tracks[5][7] = NAN  # a gap is no step
    assert measure_jumping(table(tracks)) == pytest.approx(2 / 52)


def test_confidence_is_judged_where_the_reference_can_tell():
    reference = table({0: 0, 1: 10})
    tracks = table({7: [0] * 8 + [5] * 2, 8: 10, 9: [50] * 8 + [0] * 2})
    scores = score_confidence(tracks.assign(confidence=0.95), reference)
    assert scores["right"] == pytest.approx(18 / 22)
    assert scores["calibration_error"] == pytest.approx(0.95 - 18 / 22)


def test_ids_on_background_haze_and_blur_are_empty_but_a_dim_nucleus_is_not():
    voxel = VoxelSize(0.33, 0.33, 1.155)
    z, y, x = np.indices((14, 36, 130)) * np.reshape(voxel[::-1], (3, 1, 1, 1))

    def blob(place, width, depth):
        return np.exp(
            -((x - place) ** 2 + (y - 6) ** 2) / width**2 / 2 - (z - 7) ** 2 / depth**2 / 2
        )

    scene = 26 + 40 * (blob(6, 1, 2) + blob(12, 1, 2)) + 8 * blob(12, 5, 5) + 2 * blob(28, 1, 2)
    volumes = np.random.default_rng(0).normal(scene, 0.4, (3, *scene.shape)).round()
    places = {
        "bright": (6.3, 6, 7.5),
        "dim": (28, 6, 7),
        "background": (38, 6, 7),
        "between": (9, 6, 7),
        "haze": (17, 6, 7),
        "above": (6, 6, 10.5),
    }
    rows = [(t, name, *place) for name, place in places.items() for t in range(3)]
    tracks = pd.DataFrame(rows, columns=["t", "id", "x", "y", "z"])
    assert find_empty_ids(tracks, volumes, voxel) == ["above", "background", "between", "haze"]


def test_a_removed_nucleus_leaves_no_row_behind():
    neurons = table({7: [0] * 9 + [NAN], -1: [30] * 9 + [0.5], 8: 10})
    left = remove_nuclei(neurons, pd.Series({0: 7}), table({0: 0, 1: 10}))
    assert left.groupby("id")["x"].agg(list).to_dict() == {-1: [30] * 9, 8: [10] * 10}


def test_each_nucleus_gets_one_inexact_click_with_a_new_id():
    reference = table({id: 5 * id + 5 for id in range(60)}).assign(y=5.0, z=5.0)
    head = Head(np.empty((10, 10, 10, 400)), VoxelSize(1, 1, 1), reference)
    clicks, wanted = choose_clicks(head, pd.Index(range(59, 9, -1)), 100, np.random.default_rng(0))
    assert clicks["id"].tolist() == [*range(100, 150)]
    assert clicks["t"].nunique() > 5
    assert set(wanted["x"][wanted["id"] == 100]) == {300}
    errors = (clicks.set_index(["t", "id"]) - wanted.set_index(["t", "id"])).dropna()
    assert np.sqrt((errors**2).sum(axis=1).mean()) == pytest.approx(0.5, abs=0.1)


def test_a_click_counts_only_under_its_own_id():
    wanted, others = table({20: 0, 21: 10, 22: 20}), table({1: 30, 2: 40})
    found = {20: [1] * 9 + [NAN], 21: [10] + [NAN] * 9, 23: 20, 22: [20] * 8 + [25] * 2}
    found |= {1: 30.2, 2: [40] * 8 + [41, NAN]}
    expected = {"clicked": 3, "followed": 1, "worst": 0.1, "unchanged": 0.9, "new_ids": 1}
    assert score_clicks(table(found), wanted, others) == pytest.approx(expected)
