import numpy as np
import pandas as pd
import pytest

import cender
from cender.io.tables import build_tables
from cender.simulation.worm import SimulatedWorm, degrade_points
from cender.tracking.consistency import doubt_inconsistent

VOLUMES = 20


@pytest.fixture(scope="module")
def tracks(worm):
    return degrade_points([worm.truth(t) for t in range(VOLUMES)], 0).assign(confidence=0.99)


def list_doubted(table, fixed=False, in_view=False):
    return table[doubt_inconsistent(table, fixed, in_view) < 0.5]


def swap(tracks, times):
    """Exchange the ids of ten pairs of nearest neighbours in these volumes."""
    first = tracks.query("t == 0 and id >= 0").sort_values("x").set_index("id")[[*"xyz"]]
    pairs = {}
    for one in first.index[5::15][:10]:
        other = first.index[np.argsort(np.linalg.norm(first - first.loc[one], axis=1))[1]]
        pairs |= {one: other, other: one}
    ids = tracks["id"].mask(tracks["t"].isin(times), tracks["id"].replace(pairs))
    return tracks.assign(id=ids), ids.isin(pairs).to_numpy()


def test_right_tracks_are_not_doubted(tracks):
    assert list_doubted(tracks, in_view=True).empty


@pytest.mark.parametrize("regular", [True, False])
def test_ids_that_alternate_between_two_nuclei_are_doubted(worm, tracks, regular):
    times = range(1, VOLUMES, 2) if regular else [2, 3, 4, 8, 11, 12, 15, 16, 17]
    if not regular:  # this takes positions as exact as those from following
        tracks = build_tables({t: worm.truth(t) for t in range(VOLUMES)}).neurons
        tracks = tracks.assign(confidence=0.99)
    swapped, wrong = swap(tracks, times)
    doubted = doubt_inconsistent(swapped, False, in_view=False) < 0.5
    assert doubted[wrong].mean() > 0.8
    assert not doubted[~wrong].any()
    assert list_doubted(swapped, fixed=wrong).empty


def test_an_animal_that_alternates_between_two_places_is_doubted_only_in_an_image(tracks):
    jumping = tracks.assign(x=tracks["x"] + 150 * (tracks["t"] % 2)).query("id >= 0")
    assert len(list_doubted(jumping, in_view=True)) > 0.95 * len(jumping)
    assert list_doubted(jumping).empty


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["another animal", "mirrored"])
def test_confidence_and_quality_fall_where_the_arrangement_changes(tracks, config, cause, caplog):
    later = tracks.query("t >= 12").assign(z=lambda table: -table["z"])
    if cause == "another animal":
        other = SimulatedWorm(config.simulation, 8, seed=2)
        later = degrade_points([other.truth(t) for t in range(8)], 1).eval("t = t + 12")
    results = cender.track(pd.concat([tracks.query("t < 12"), later])[["t", *"xyz"]])
    assert "from t=12 on" in caplog.text
    assert results.neurons.query("t >= 12")["confidence"].max() < 0.5
    quality = results.volumes["quality"]
    assert quality[:12].min() > 0.6 > 0.3 > quality[12:].max()
