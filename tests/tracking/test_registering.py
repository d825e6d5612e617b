"""tracker=nerve and tracker=cpd."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cender
from cender.config import load_config
from cender.core.types import UNKNOWN, Points
from cender.evaluation.scores import rename_answers, score_answers
from cender.geometry.mixture_registration import GaussianMixture, register_mixture
from cender.simulation.worm import degrade_points
from cender.tracking.base import Identities
from cender.tracking.nerve.clusters import Correlator, cluster_vectors
from cender.tracking.nerve.tracker import correct_by_consensus
from cender.tracking.nerve.vectors import UNMATCHED, RegistrationVectors, build_cloud
from tests.helpers import VOXEL, small_animal

TRACKERS = pytest.mark.parametrize("tracker", ["nerve", "cpd"])
NERVE = load_config({"tracker": "nerve"}).tracker


def tracked(points, tracker, **settings):
    return cender.track(points, tracker={"name": tracker, **settings}).neurons


def accuracy(points, tracker, **settings):
    given = tracked(points.drop(columns="id"), tracker, **settings)
    answers = points.assign(given=given["id"].to_numpy(), confidence=given["confidence"].to_numpy())
    return score_answers(rename_answers(answers))["accuracy"]


def plain(positions, masses=None):
    ones = np.ones(len(positions))
    return GaussianMixture(positions, ones if masses is None else masses, ones)


def register(cloud, references):
    return register_mixture(cloud, references, NERVE.scales, NERVE.steps, NERVE.stiffness)


def vectors_of(identities, references=12):
    """Each neuron matches the neuron of its own identity in every reference."""
    size = max(map(max, identities)) + 1
    matches = [np.repeat(np.array(ids, np.int16)[:, None], references, 1) for ids in identities]
    return RegistrationVectors(matches, np.full(references, size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tracker", "settings", "floor"), [("nerve", {"references": 12}, 0.86), ("cpd", {}, 0.81)]
)
def test_a_real_worm_is_tracked_without_labels(data, tracker, settings, floor):
    points = pd.read_csv(data / "nerve/points.csv")
    late = points[points["t"].isin(points["t"].unique()[700::20])].reset_index(drop=True)
    assert accuracy(late, tracker, **settings) > floor


@pytest.mark.slow
def test_nerve_needs_neither_the_order_of_the_volumes_nor_their_headings(worm):
    points = degrade_points([worm.truth(t) for t in range(0, 200, 17)], seed=0)
    points.loc[points["t"] % 2 == 1, ["x", "y"]] *= -1
    points["t"] = np.random.default_rng(0).permutation(12)[points["t"]]
    assert accuracy(points, "nerve", references=8) > 0.965


@given(st.integers(0, 10**6))
def test_registration_undoes_a_bend_and_a_batch_equals_its_members(seed):
    rng = np.random.default_rng(seed)
    grid = np.indices((7, 3, 2)).reshape(3, -1).T * 6.0 - [18, 6, 3]
    body = grid + rng.uniform(-1, 1, grid.shape)
    bent = body + np.outer((body[:, 0] / 18) ** 2, rng.uniform(-2, 2, 3))
    references = [plain(bent), plain(bent[5:] + 1)]
    together = register(plain(body), references).moved
    assert np.linalg.norm(together[0] - bent, axis=1).mean() < 0.3
    assert together[1] == pytest.approx(register(plain(body), references[1:]).moved[0], abs=0.01)


def test_brightness_settles_what_positions_cannot():
    row = np.column_stack([np.arange(6) * 2.5, np.zeros((6, 2))])
    rows = np.vstack([row + offset for offset in ([0, 0, 0], [0, 9, 0], [0, 0, 9])])
    bright = np.tile([0.25, 0.25, 4, 0.25, 0.25, 0.25], 3)
    # The same neurons, but for one lost at the front and one new at the back.
    shifted = np.roll(bright, -1)
    weighted = register(plain(rows, bright), [plain(rows, shifted)]).moved[0]
    unweighted = register(plain(rows), [plain(rows)]).moved[0]
    assert (weighted[2, 0], unweighted[2, 0]) == pytest.approx((2.5, 5), abs=0.5)


def test_weights_are_relative_and_may_be_partly_unknown():
    ellipsoids = np.array(
        [
            [peak, size, 0, 0, size, 0, size]
            for peak, size in [(50, 1), (100, 1.44), (np.nan,) * 2, (150, 1)]
        ]
    )
    cloud = build_cloud(Points(np.eye(4, 3), np.full(4, UNKNOWN), ellipsoids=ellipsoids), NERVE)
    assert cloud.masses == pytest.approx([0.5, 1, 1, 1.5])
    assert cloud.sizes == pytest.approx([1, 1.2, 1, 1])


def test_vectors_are_compared_by_pearsons_correlation():
    matches = np.random.default_rng(0).integers(UNMATCHED, 4, (6, 9))
    binary = RegistrationVectors([matches], np.full(9, 4)).binary(0)
    assert binary.sum() == (matches != UNMATCHED).sum()
    assert Correlator(binary)(binary) == pytest.approx(np.corrcoef(binary.toarray()), abs=1e-5)


def test_rare_clusters_are_dropped_and_a_volume_gives_one_neuron_to_each():
    # Identity 10 is in 30% of the volumes, 11 in half, and the first volume has 0 split in two.
    identities = [[*range(10), *[10] * (t < 6), *[11] * (t % 2)] for t in range(20)]
    identities[0].append(0)
    vectors = vectors_of(identities)
    vectors.matches[0][0, :5] = vectors.matches[0][-1, 5:] = UNMATCHED
    answers = cluster_vectors(vectors, NERVE)
    pairs = pd.DataFrame(
        {"true": np.concatenate(identities), "id": np.concatenate([it.ids for it in answers])}
    )
    assert set(pairs["id"][pairs["true"] == 10]) == {UNKNOWN}
    assert (answers[0].ids[[0, -1]] == UNKNOWN).sum() == 1
    assert len(pairs[pairs["id"] != UNKNOWN].drop_duplicates()) == 11 == pairs["id"].max() + 1


@pytest.mark.slow
def test_the_memory_of_clustering_hardly_grows_with_the_recording():
    def peak(volumes):
        vectors = vectors_of([list(range(30))] * volumes, references=4)
        tracemalloc.start()
        try:
            cluster_vectors(vectors, NERVE.model_copy(update={"clustered": 600}))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100) < 1.5 * peak(20)  # all pairs would take 25 times as much


def test_the_consensus_mends_a_swap_and_a_gap(worm):
    volumes = [worm.truth(t) for t in range(12)]
    answers = [Identities(it.ids.copy(), np.full(len(it), 0.5)) for it in volumes]
    ends = [volumes[5].positions[:, 0].argmin(), volumes[5].positions[:, 0].argmax()]
    answers[5].ids[ends] = answers[5].ids[ends[::-1]]
    answers[7].ids[40] = UNKNOWN
    mended = correct_by_consensus(volumes, answers, NERVE.match_radius)
    assert (mended[5].ids[ends] == volumes[5].ids[ends]).all()
    assert mended[7].ids[40] == volumes[7].ids[40]


@TRACKERS
def test_one_labelled_volume_names_the_tracks_and_rows_keep_their_order(tracker):
    labels = small_animal()[1].sample(frac=1, random_state=0).reset_index(drop=True)
    given = tracked(labels.assign(id=labels["id"].where(labels["t"] == 2, UNKNOWN)), tracker)
    assert given[["t", "id", "x"]].equals(labels[["t", "id", "x"]])


@TRACKERS
@pytest.mark.parametrize("rows", ["t == 0", "id == 0", "id < 30", "t > 0 or id == 0", "t < 0"])
def test_few_flat_or_no_points_get_an_answer(tracker, rows):
    labels = small_animal()[1].query(rows).assign(z=0.0)
    given = tracked(labels.drop(columns="id"), tracker)
    assert len(given) == len(labels)
    assert not given[given["id"] != UNKNOWN].duplicated(["t", "id"]).any()


def test_cpd_takes_its_identities_from_the_template():
    labels = small_animal()[1].query("t != 4 or id < 100").drop(columns="id")
    assert [tracked(labels, "cpd", template=t)["id"].max() + 1 for t in (4, 5)] == [10, 14]
    with pytest.raises(cender.CenderError, match="template=9 is no volume"):
        tracked(labels, "cpd", template=9)


@TRACKERS
def test_a_recording_gives_traces(tracker):
    results = cender.run(small_animal()[0], voxel_size=VOXEL, tracker=tracker)
    assert results.traces.drop(columns="t").notna().sum().tolist() == [6] * 14
