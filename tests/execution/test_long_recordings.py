"""A run in sections, here of eight volumes, and one that detects in some volumes only."""

import numpy as np
import pandas as pd
import pytest

import cender
from cender import CenderError
from cender.core import sections
from cender.execution import steps
from cender.pipeline import detect
from cender.store.results import read_results
from tests.helpers import contents, tables_in
from tests.tracking.images.swaying import HEIGHTS, NUCLEI, VOXEL, film, followed, posture, tabulate

pytestmark = pytest.mark.slow

LENGTH, EVERY = 24, set(range(NUCLEI))
CALM = [posture(t / 8) for t in range(LENGTH)]


def run(recording, **settings):
    return cender.run(recording, voxel_size=VOXEL, device="cpu", **settings)


def list_detected(results):
    return results.neurons.query("score > 0")["t"].unique().tolist()


@pytest.fixture(scope="module", autouse=True)
def short_sections():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sections, "SECTION_VOLUMES", 8)
        patch.setattr(sections, "SAMPLE_VOLUMES", 10)
        patch.setattr(sections, "MAX_HELD_BYTES", 1000)
        yield


@pytest.fixture(scope="module")
def calm():
    return film(CALM)


@pytest.fixture(scope="module")
def in_sections(calm, tmp_path_factory):
    out = tmp_path_factory.mktemp("sections")
    return run(calm, out=out), out


def test_each_nucleus_keeps_one_id_through_all_sections(in_sections):
    results = in_sections[0]
    assert followed(results.neurons, tabulate(CALM)) == EVERY
    assert results.traces.shape == (LENGTH, 1 + NUCLEI) and results.traces.notna().all(axis=None)
    assert results.volumes["t"].tolist() == list_detected(results) == [*range(LENGTH)]


def test_the_tracker_alone_gives_the_same_ids_in_each_section(calm):
    shifted = [posture(t) for t in range(LENGTH)]
    neurons = run(film(shifted), follow=False).neurons
    assert len(followed(neurons, tabulate(shifted), 1.5)) >= NUCLEI - 1


def test_the_files_written_in_pieces_hold_the_returned_tables(in_sections):
    results, out = in_sections
    stored = read_results(out, results.ids_from).tables()
    assert stored.keys() == results.tables().keys()
    for name, table in results.tables().items():
        pd.testing.assert_frame_equal(stored[name], table, check_exact=True)


def test_a_run_that_stops_while_tracking_goes_on_with_the_next_section(
    calm, in_sections, tmp_path, monkeypatch
):
    perform, performed, stop_at = steps.Step.run, [], ["tracked-16"]

    def stopping(step, context):
        performed.append("-".join(step.name.split("-")[:2]))
        if performed[-1] in stop_at:
            raise KeyboardInterrupt
        return perform(step, context)

    monkeypatch.setattr(steps.Step, "run", stopping)
    with pytest.raises(KeyboardInterrupt):
        run(calm, out=tmp_path)
    performed.clear()
    stop_at.clear()
    run(calm, out=tmp_path)
    early = [name for name in performed if name.startswith(("detected", "learned", "tracked"))]
    assert early == ["tracked-16"]
    assert contents(tmp_path) == contents(in_sections[1])


def test_a_section_without_neurons_leaves_its_traces_empty(calm):
    dark = calm.copy()
    dark[8:16] = film(CALM[:8], 0.0)
    results, truth = run(dark), tabulate(CALM)
    assert followed(results.neurons, truth[~truth["t"].between(8, 15)]) == EVERY
    measured = results.traces.set_index("t").notna().any(axis=1)
    assert measured.tolist() == [not 8 <= t < 16 for t in range(LENGTH)]


def test_a_tracker_that_cannot_learn_gets_every_volume_at_once(calm, caplog):
    results = run(calm, tracker="cpd", detect_every=4)
    assert "Every volume is detected, since detect_every= needs" in caplog.text
    assert list_detected(results) == [*range(LENGTH)]
    assert followed(results.neurons, tabulate(CALM)) == EVERY


def test_volumes_between_detections_get_the_same_places_and_traces(calm, in_sections, tmp_path):
    results, full = run(calm, detect_every=4, out=tmp_path / "a"), in_sections[0]
    assert list_detected(results) == [*range(0, LENGTH, 4)]
    assert followed(results.neurons, tabulate(CALM)) == EVERY
    assert results.axes["t"].tolist() == full.axes["t"].tolist()
    means = [r.intensities.groupby("id")["reference_signal"].mean() for r in (results, full)]
    np.testing.assert_allclose(*map(sorted, means), rtol=0.02)
    run(calm, detect_every=4, out=tmp_path / "b", chunk_size=3, batch_size=1)
    assert tables_in(tmp_path / "b") == tables_in(tmp_path / "a")


def test_a_leap_is_detected_anew_and_a_dark_volume_gets_no_sample():
    postures = [place + np.array([5.2 * (t >= 10), 0, 0]) for t, place in enumerate(CALM)]
    recording = film(postures, np.outer(np.arange(LENGTH) != 17, HEIGHTS))
    results, truth = run(recording, detect_every=4), tabulate(postures)
    assert {10, 11} <= set(list_detected(results)) and not {9, 13} & set(list_detected(results))
    assert followed(results.neurons, truth[truth["t"] != 17]) == EVERY
    assert results.traces.set_index("t").loc[17].isna().all()


@pytest.mark.parametrize(("leap", "detected"), [(0, LENGTH // 4), (7, LENGTH)])
def test_by_default_only_a_calm_animal_is_spared_detection(monkeypatch, leap, detected):
    monkeypatch.setattr(detect, "MIN_DETECTED_VOLUMES", 6)
    postures = [place + np.array([0, leap * (t % 2), 0]) for t, place in enumerate(CALM)]
    results = run(film(postures))
    assert len(list_detected(results)) == detected
    assert followed(results.neurons, tabulate(postures)) == EVERY


@pytest.mark.parametrize("settings", [{"follow": False}, {"traces.aperture": "regions"}])
def test_every_volume_is_detected_where_following_cannot_stand_in(calm, caplog, settings):
    assert list_detected(run(calm[:8], detect_every=2, **settings)) == [*range(8)]
    assert "needs follow=true and traces.aperture=sphere" in caplog.text


@pytest.mark.parametrize("value", [0, -1, 1.5, "often"])
def test_a_stride_must_be_a_count(calm, value):
    with pytest.raises(CenderError, match="detect_every"):
        run(calm, detect_every=value)
