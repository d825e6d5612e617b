"""The stage as `run` uses it. Faulty detections are given as `neurons=`, so the cause is known."""

import shutil
import weakref

import numpy as np
import pandas as pd
import pytest
import tifffile

import cender
from cender.benchmarks.following_scores import measure_jumping, select_tracks
from cender.io.recordings.listing import is_recording_path, list_members
from cender.tracking.images import averaging, learning
from tests.tracking.images.swaying import (
    HEIGHTS,
    NOISE,
    NUCLEI,
    VOLUMES,
    VOXEL,
    XYZ,
    film,
    followed,
    ids_on,
    posture,
    scene,
    tabulate,
)

pytestmark = pytest.mark.slow

EVERY = set(range(NUCLEI))
NEVER_DETECTED, SELDOM_DETECTED, DETECTED_TWICE = 13, 4, 19
GHOST = [2.6, -4.5, 0]  # from nucleus 12, on the background


def run(recording, **settings):
    return cender.run(recording, voxel_size=VOXEL, device="cpu", **settings)


def detect(truth):
    noise = np.random.default_rng(0).normal(0, 0.1, (len(truth), 3))
    return truth[["t"]].join(truth[XYZ] + noise)


def detect_badly(truth):
    t, id = truth["t"], truth["id"]
    missed = (id == NEVER_DETECTED) | (id == SELDOM_DETECTED) & (t % 2 == 1)
    double, ghost = truth[(id == DETECTED_TWICE) & (t % 3 > 0)], truth[(id == 12) & (t % 3 == 0)]
    extra = [
        rows[["t"]].join(rows[XYZ] + by) for rows, by in ((double, [1.3, 0, 0]), (ghost, GHOST))
    ]
    return pd.concat([detect(truth[~missed]), *extra]).sort_values("t", ignore_index=True)


@pytest.fixture(scope="module")
def mended(tmp_path_factory):
    (recording, truth), out = scene(), tmp_path_factory.mktemp("mended")
    return run(recording, neurons=detect_badly(truth), out=out), out


def test_the_detections_alone_lose_nuclei_and_invent_ids():
    recording, truth = scene()
    results = run(recording, neurons=detect_badly(truth), follow=False)
    assert not {NEVER_DETECTED, SELDOM_DETECTED} & followed(results.neurons, truth)
    assert results.traces.shape[1] - 1 > NUCLEI - 1
    assert results.mean is None and results.mean_neurons is None


def test_each_nucleus_has_one_id_and_a_sample_in_every_volume(mended):
    results, truth = mended[0], scene()[1]
    assert followed(results.neurons, truth) == EVERY
    assert results.traces.shape == (VOLUMES, 1 + NUCLEI)
    assert results.traces.drop(columns="t").abs().max(axis=None) < 0.15
    assert results.traces.notna().all(axis=None) and results.filled.empty
    assert results.neurons["confidence"].min() > 0.9


def test_the_mean_is_sharp_and_says_where_each_nucleus_was_found(mended):
    results, ids = mended[0], ids_on(mended[0].neurons, scene()[1]).iloc[0]
    places, (image, voxel) = results.mean_neurons.set_index("id"), vars(results.mean).values()
    assert places.index[places["found_in"] == "mean"].tolist() == [ids[NEVER_DETECTED]]
    voxels = np.rint(places.loc[ids, XYZ].to_numpy() / voxel).astype(int)
    # A centre may lie midway between two slices, which then show three quarters of its peak.
    assert ((image[tuple(voxels[:, ::-1].T)] - 100) / HEIGHTS).min() > 0.6
    assert np.median(image) == pytest.approx(100, abs=3)


def test_nuclei_that_the_detector_loses_in_the_noise_are_followed():
    postures = [posture(t) for t in range(VOLUMES)]
    heights = np.random.default_rng(0).permutation(np.geomspace(14, 200, NUCLEI))
    recording, truth = film(postures, heights), tabulate(postures)
    alone, both = (followed(run(recording, follow=f).neurons, truth, 1.5) for f in (False, True))
    assert len(both) >= len(alone) + 6 and both >= set(np.flatnonzero(heights > 2 * NOISE))


def test_a_speck_that_shines_in_a_few_volumes_gets_no_id():
    postures = [np.vstack([posture(t), posture(t)[12] + GHOST]) for t in range(VOLUMES)]
    heights = np.array([[*HEIGHTS, 1500 * (t % 4 == 0)] for t in range(VOLUMES)])
    truth = tabulate(postures)
    neurons = run(film(postures, heights), neurons=detect(truth[heights.ravel() > 0])).neurons
    assert followed(neurons, truth) == EVERY
    assert neurons["id"][neurons["id"] >= 0].nunique() == NUCLEI


def test_ids_do_not_step_together_onto_specks_that_were_detected_in_their_stead():
    tip = [24, 26]
    postures = [np.vstack([posture(t), posture(t)[tip] + [2.8, 0, 0]]) for t in range(VOLUMES)]
    heights = np.array([[*HEIGHTS, *HEIGHTS[tip] * (t == 5)] for t in range(VOLUMES)])
    recording, truth = film(postures, heights), tabulate(postures)
    given = detect(truth[heights.ravel() > 0].query(f"not (t == 5 and id in {tip})"))
    misled = ids_on(run(recording, neurons=given, follow=False).neurons, truth)
    assert misled.loc[5, [NUCLEI, NUCLEI + 1]].tolist() == misled.loc[0, tip].tolist()
    assert followed(run(recording, neurons=given).neurons, truth) == EVERY


def test_a_gap_says_whether_the_nucleus_left_the_view_or_could_not_be_told():
    postures = [np.add(posture(t), [20 * (t == 3), 0, 0]) for t in range(VOLUMES)]
    recording, truth = film(postures), tabulate(postures)
    recording[7] = film(postures[:1], 0)[0]
    outside = truth["x"] > recording.shape[-1] * VOXEL.x + 0.5
    results = run(recording, neurons=detect(truth[~outside & (truth["t"] != 7)]))
    ids = ids_on(results.neurons, truth).iloc[0]
    gaps = results.filled.groupby(["t", "reason"])["id"].agg(set).to_dict()
    assert outside.sum() >= 5
    assert gaps == {(3, "outside"): set(ids[truth["id"][outside]]), (7, "ambiguous"): set(ids)}
    assert results.traces.isna().sum(axis=None).sum() == len(results.filled)
    assert results.volumes["quality"][7] == 0


def test_a_volume_without_detections_is_followed_from_the_one_before():
    postures = [posture(t / 3) for t in range(VOLUMES)]
    truth = tabulate(postures)
    neurons = run(film(postures), neurons=detect(truth[truth["t"] != 5])).neurons
    assert followed(neurons, truth) == EVERY


@pytest.mark.parametrize("numbered", [True, False])
def test_a_nucleus_clicked_once_is_followed_and_nothing_else_changes(mended, numbered):
    (recording, truth), first = scene(), mended[0].neurons
    lost = ids_on(first, truth).iloc[0][[7, 22]]
    given = first[~first["id"].isin(lost)]
    clicks = truth.query("id == 7 and t == 2 or id == 22 and t == 9")
    clicks = clicks.assign(x=clicks["x"] + 0.5, id=[500, 501] if numbered else -1)
    results = run(recording, neurons=given, labels=clicks)
    ids = ids_on(results.neurons, truth)
    assert followed(results.neurons, truth) == EVERY
    assert ids.iloc[0][[7, 22]].tolist() == [500, 501] or not numbered
    assert (
        len(results.neurons.merge(given[["t", "id", *XYZ, "confidence"]].dropna()))
        == (given["id"] >= 0).sum()
    )
    assert results.traces.notna().all(axis=None)


def test_results_that_are_given_again_without_labels_stay_as_they_are(mended):
    results, out = mended
    again = run(scene()[0], neurons=out)
    columns = ["t", "id", *XYZ]
    pd.testing.assert_frame_equal(again.neurons[columns], results.neurons[columns])


def test_labels_mend_a_swap_but_do_not_move_a_track_that_was_fitted_a_little_deeper(mended):
    (recording, truth), first = scene(), mended[0].neurons
    deeper, one, other = ids_on(first, truth).iloc[0][[9, 15, 16]]
    right = first.assign(z=first["z"] + (first["id"] == deeper) * (0.8 + first["t"] % 2 * 0.9))
    right = pd.concat([right, first.query(f"id == {deeper} and t == 5").assign(id=-1)])
    right, columns = right.sort_values("t", kind="stable", ignore_index=True), ["t", "id", *XYZ]
    swapped = right["id"].replace({one: other, other: one})
    given = right.assign(id=right["id"].mask(right["t"] == 7, swapped))
    again = run(recording, neurons=given, labels=right.query("t == 2")[columns]).neurons
    pd.testing.assert_frame_equal(again[columns], right[columns], atol=1e-3)


def test_a_nucleus_that_was_taken_out_of_results_does_not_come_back(mended):
    first = mended[0].neurons
    results = run(scene()[0], neurons=first[first["id"] != 3])
    assert len(results.neurons) == len(first) - VOLUMES


def test_one_labelled_volume_names_the_tracks_and_loses_none():
    recording, truth = scene()
    labels = truth.query("t == 4 and id < 20").assign(id=lambda it: it["id"] + 100)
    neurons = run(recording, labels=labels).neurons
    assert followed(neurons, truth) == EVERY
    assert ids_on(neurons, truth).iloc[0][:20].tolist() == list(range(100, 120))


def test_a_label_outweighs_the_track_that_the_tracker_gave_its_id():
    postures = [np.vstack([posture(t), posture(t)[12] + [0, 0, 3.5]]) for t in range(VOLUMES)]
    recording, truth = film(postures, [*HEIGHTS, 500]), tabulate(postures)
    labels = truth.query(f"t == 4 and id != {NUCLEI}")
    detected = truth.query(f"t != 4 and id != 12 or t == 4 and id != {NUCLEI}")
    given = detect(detected).join(labels["id"]).fillna(-1).astype({"id": int})
    linked = run(recording, neurons=given, follow=False).neurons
    assert ids_on(linked, truth).loc[0, NUCLEI] == 12
    neurons = run(recording, neurons=given).neurons
    assert followed(neurons, truth) == EVERY | {NUCLEI}
    assert set(ids_on(neurons, truth)[12]) == {12}


def test_a_models_ids_are_followed_and_no_others_are_given(tmp_path, caplog):
    recording, truth = scene()
    labels = truth[truth["t"] < 4].assign(id=lambda it: it["id"].where(it["id"] < 20, -1))
    brief = {"tracker.training": {"epochs": 1, "copies": 20}}
    model = cender.train(labels, out=tmp_path / "model", **brief)
    neurons = run(recording, neurons=detect_badly(truth), model=model).neurons
    assert followed(neurons, truth) >= set(range(20)) - {NEVER_DETECTED}
    assert ids_on(neurons, truth).iloc[0][SELDOM_DETECTED] == SELDOM_DETECTED
    assert neurons["id"].max() == 19
    assert f"id(s) {NEVER_DETECTED} were found in no volume" in caplog.text
    neurons = run(recording, neurons=detect_badly(truth), model=model, labels=labels).neurons
    assert NEVER_DETECTED in followed(neurons, truth)
    assert caplog.text.count("found in no volume") == 1


@pytest.mark.parametrize(("gap", "is_followed"), [(2.4, True), (0, False)])
def test_a_models_id_whose_track_lies_on_its_neighbours_is_followed_or_reported(
    gap, is_followed, tmp_path, caplog
):
    """The detector puts the twin of nucleus 12 too near to it. With no gap, there is no twin."""

    def add_twin(offset):
        return [np.vstack([posture(t), posture(t)[12] + [0, -offset, 0]]) for t in range(VOLUMES)]

    recording = film(add_twin(gap), [*HEIGHTS, HEIGHTS[12] * is_followed])
    marks = tabulate(add_twin(1.4 if is_followed else 0.6))
    brief = {"tracker.training": {"epochs": 1, "copies": 20}}
    model = cender.train(marks[marks["t"] < 4], out=tmp_path / "model", **brief)
    results = run(recording, neurons=detect(marks), model=model)
    assert (len(results.mean_neurons) == NUCLEI + 1) == is_followed
    assert ("could not be told from a neighbour" in caplog.text) != is_followed
    if is_followed:
        assert followed(results.neurons, tabulate(add_twin(gap)), 1.0) == EVERY | {NUCLEI}


@pytest.mark.parametrize("settings", [{"detector": "curvature"}, {"tracker": "cpd"}])
def test_other_methods_are_followed_too_and_their_results_export(settings, tmp_path):
    recording, truth = scene()
    recording = recording.copy()
    recording[5] = film([posture(5)], np.where(np.arange(NUCLEI) == 9, 60, HEIGHTS))[0]
    results = run(recording, out=tmp_path / "r", **settings)
    assert followed(results.neurons, truth) >= EVERY - {9}
    for format in ("matlab", "nwb", "cender", "labels"):
        out = cender.export(tmp_path / "r", format=format, out=tmp_path / format, rate=2)
        assert out.exists()


def test_a_single_plane_is_followed_in_that_plane():
    postures = [posture(t) * [1, 1, 0] for t in range(VOLUMES)]
    truth = tabulate(postures)
    results = run(film(postures)[:, :, :1], neurons=detect_badly(truth))
    assert followed(results.neurons, truth) == EVERY
    assert set(results.neurons["z"]) == {0} and len(results.mean.image) == 1


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_few_nuclei_keep_their_ids(count):
    postures = [posture(t / 4)[[0, 4, 11, 18][:count]] for t in range(VOLUMES)]
    truth = tabulate(postures)
    neurons = run(film(postures, 500), neurons=detect(truth), tracker="cpd").neurons
    assert followed(neurons, truth) == set(range(count))


def test_detections_of_another_recording_are_kept_with_a_warning(caplog):
    recording, truth = scene()
    given = detect(truth)
    results = run(np.random.default_rng(0).normal(100, 12, recording.shape), neurons=given)
    assert "could not be laid on one another" in caplog.text
    assert results.mean is None and len(results.neurons) == len(given)


def test_a_few_volumes_are_averaged_and_held_however_many_there_are(monkeypatch):
    recording, truth = scene()
    monkeypatch.setattr("cender.pipeline.follow.AVERAGED_VOLUMES", 6)
    crop, alive, most = averaging.CroppedVolume.crop, weakref.WeakValueDictionary(), []

    def counting(*arguments):
        alive[len(most)] = volume = crop(*arguments)
        most.append(len(alive))
        return volume

    monkeypatch.setattr(averaging.CroppedVolume, "crop", counting)
    neurons = run(recording, neurons=detect(truth), batch_size=1).neurons
    assert followed(neurons, truth) == EVERY
    assert len(most) == VOLUMES + learning.count_reads(range(6)) and max(most) <= 3


def test_the_mean_is_read_back_as_it_was_made(mended):
    results, out = mended
    again = run(scene()[0], neurons=detect_badly(scene()[1]), out=out)
    np.testing.assert_array_equal(again.mean.image, results.mean.image)
    assert again.mean.voxel_size == results.mean.voxel_size
    pd.testing.assert_frame_equal(again.mean_neurons, results.mean_neurons)


def test_the_mean_is_taken_for_a_recording_only_when_it_is_named(unbroken, tiny, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "first")
    shutil.copy(tiny, folder)
    assert list_members(folder) == list_members(tmp_path / "**/*.tif") == [str(folder / tiny.name)]
    assert not is_recording_path(folder)
    assert list_members(folder / "mean.tif") == [str(folder / "mean.tif")]


def test_the_real_restrained_head_has_hardly_an_empty_sample_or_a_jump(data):
    volumes = tifffile.imread(data / "restrained-head/volumes.tif", key=range(40 * 20, 55 * 20))
    results = cender.run(volumes.reshape(15, 1, 20, 256, 512), voxel_size=(0.33, 0.33, 1.155))
    traces = results.traces.drop(columns="t")
    assert 115 <= traces.shape[1] <= 150
    assert traces.notna().mean(axis=None) > 0.96
    assert measure_jumping(select_tracks(results.neurons)) < 0.002
