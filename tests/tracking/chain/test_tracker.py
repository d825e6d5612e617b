import numpy as np
import pandas as pd
import pytest

import cender
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.tracking.base import TrackingInput
from cender.tracking.chain.tracker import ChainTracker
from tests.tracking.chain.scenes import (
    AS_PUBLISHED,
    ROW,
    changed,
    follow,
    picture,
    places_of,
    points,
)

METHODS = ["triplets", "hungarian", "mean_shift"]


def right(settings, images, truth, marks=ROW):
    """Whether each neuron is in its place in the last frame."""
    return np.abs(places_of(follow(settings, images, {0: points(marks)})[-1]) - truth) < 2


@pytest.mark.parametrize("method", ["triplets", "paper"])
def test_a_dim_neuron_does_not_merge_with_a_bright_neighbour_as_in_mean_shift(chain, method):
    """The paper's Figure 4."""
    settings = changed(chain, method=method, **AS_PUBLISHED)
    images = [picture(ROW), picture(ROW + 7, [300, 1200, 250, 300, 300, 300])]
    assert right(settings, images, ROW + 7).all()
    merged = follow(changed(settings, method="mean_shift"), images, {0: points(ROW)})[-1]
    assert abs(places_of(merged)[2] - (ROW[1] + 7)) < 0.2


def test_as_published_a_close_pair_merges_and_the_others_keep_their_places(chain):
    settings = changed(chain, method="paper", **AS_PUBLISHED)
    rows = [ROW + np.array([0, gap, -gap, 0, 0, 0]) for gap in (0, 3, 6, 6, 3, 0)]
    found = follow(settings, [picture(row, seed=t) for t, row in enumerate(rows)], {0: points(ROW)})
    assert places_of(found[3])[1] == places_of(found[3])[2]
    assert (np.abs(places_of(found[-1]) - ROW) < 1).sum() == 5


@pytest.mark.parametrize("method", ["triplets", "paper"])
def test_shape_survives_a_reversal_that_misleads_the_nearest_neighbour(chain, method):
    """The paper's Figure 5."""
    settings, offsets = changed(chain, method=method, **AS_PUBLISHED), [0, 6, 15, 24, 15]
    images = [picture(ROW + offset, seed=t) for t, offset in enumerate(offsets)]
    nearest = changed(settings, method="hungarian")
    assert right(nearest, images[:-1], ROW + 24).all()
    assert not right(nearest, images, ROW + 15).all()
    assert right(settings, images, ROW + 15).all()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_a_jump_of_the_stage_across_blank_frames(chain, method):
    blank, jump = np.zeros_like(picture(ROW)), 38 + 21j
    images = [picture(ROW), picture(ROW, seed=1), blank, blank * np.nan, picture(ROW + jump)]
    found = follow(changed(chain, method=method), images, {0: points(ROW)})
    assert [it.confidence.round().sum() for it in found] == [6, 6, 0, 0, 6]
    assert np.abs(places_of(found[-1]) - ROW - jump).max() < 0.2


def test_a_dark_neuron_is_carried_past_a_granule_and_found_again(chain):
    rows = [ROW + 4j * t + 3 * t for t in range(9)]
    heights = [[300, 300, 300, 0 if 1 < t < 8 else 300, 300, 300, 100] for t in range(9)]
    images = [picture(np.r_[row, row[3] + 17 - 9j], heights[t], t) for t, row in enumerate(rows)]
    found = follow(chain, images, {0: points(ROW)})
    assert np.abs([places_of(it) for it in found] - np.array(rows)).max() < 0.2
    assert [it.confidence[3] > 0.5 for it in found] == [True] * 2 + [False] * 6 + [True]


def test_a_neuron_out_of_view_is_left_out_until_it_returns(chain):
    offsets = -8.0 * np.r_[0:8, 6:2:-1] - 3
    found = follow(chain, [picture(ROW + x) for x in offsets], {0: points(ROW - 3)})
    for it, offset in zip(found, offsets, strict=True):
        # Just outside, a neuron still lights the edge.
        inside, near = ({*np.flatnonzero(ROW.real + offset > x)} for x in (-1, -5))
        assert inside <= {*it.points.ids} <= near
    assert min(len(it.points) for it in found) == 5
    assert np.abs(places_of(found[-1]) - ROW - offsets[-1]).max() < 0.2


def test_two_marks_stay_on_their_neurons_beside_a_brighter_pair(chain):
    places = np.r_[ROW[:2], ROW[:2] + 45]
    images = [picture(places + 3j * t, [80, 80, 900, 900], t) for t in range(4)]
    assert right(chain, images, ROW[:2] + 9j, ROW[:2]).all()
    with pytest.raises(CenderError, match="two or more"):
        follow(chain, images, {0: points(ROW[:1])})


def test_a_correction_holds_from_its_frame_on(chain):
    granule = ROW[5] - 16j
    images = [picture(np.r_[ROW, granule], seed=t) for t in range(5)]
    marks = {0: points(np.r_[ROW[:5], granule]), 2: points(ROW[5:], [5])}
    last = [places_of(it)[5] for it in follow(chain, images, marks)]
    assert np.abs(np.array(last) - ([granule] * 2 + [ROW[5]] * 3)).max() < 0.2


def test_in_a_stack_each_neuron_gets_the_depth_of_its_brightest_slice(chain):
    stack = np.concatenate([picture(ROW[:2]), picture(ROW[:0]), picture(ROW[2:])])
    found = follow(chain, [stack, stack], {0: points(ROW)})
    assert list(found[1].points.positions[:, 2]) == [0, 0, 4, 4, 4, 4]


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("labelled", [None, 2])
def test_detections_get_the_ids_of_the_chain_and_clutter_gets_none(chain, method, labelled):
    rng, volumes, expected = np.random.default_rng(0), [], []
    for t in range(5):
        places, ids = np.r_[ROW + 5j * t, 95 + 20j], np.array([0, 1, 2, 3, 4, 5, UNKNOWN])
        rows = rng.permutation({0: [0, 1, 2, 3, 4, 5], 3: [0, 1, 3, 4, 5, 6]}.get(t, 7))
        volumes.append(points(places[rows], ids[rows] if t == labelled else [UNKNOWN] * len(rows)))
        expected += list(ids[rows])
    answers = ChainTracker(changed(chain, method=method)).identify(
        TrackingInput(dict(enumerate(volumes)))
    )
    reversed_too = [[i if i == UNKNOWN else 5 - i for i in expected]] * (labelled is None)
    assert [i for answer in answers for i in answer.ids] in [expected, *reversed_too]


def test_mean_shift_refuses_a_table(chain):
    with pytest.raises(CenderError, match="cender run"):
        ChainTracker(changed(chain, method="mean_shift")).identify(TrackingInput({0: points(ROW)}))


@pytest.mark.slow
def test_a_simulated_movie_gives_positions_curvature_and_activity(tmp_path):
    cord = cender.simulate(out=tmp_path / "cord", volumes=30, seed=50, simulation={"part": "cord"})
    marks = pd.read_csv(cord / "marks.csv").drop(columns="z").sample(frac=1, random_state=0)
    marks.to_csv(tmp_path / "marks.csv", index=False)
    options = {"tracker": "chain", "traces": {"transform": None, "method": "mean", "radius": 5}}
    results = cender.run(cord / "recording.tif", neurons=tmp_path / "marks.csv", **options)
    scores = cender.evaluate(results, labels=cord)
    assert scores["end_to_end"] > 0.98 and scores["trace_correlation"] > 0.82
    truth = pd.read_csv(cord / "labels.csv")
    both = results.neurons.merge(truth, on=["t", "id"])
    assert (both["curvature_x"] - both["curvature_y"]).abs().mean() < truth["curvature"].std() / 6
