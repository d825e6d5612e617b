"""More than two channels: a marker, a donor, an acceptor, and one more that is only measured."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import cender
from cender.traces.calibration import Calibration
from tests.helpers import VOXEL, blobs

VOLUMES, SHAPE = 12, (9, 70, 110)
CENTRES = np.array([[6.0, 6, 6], [14, 14, 4.5], [21, 5, 7.5], [27, 14, 6], [6, 15, 6], [14, 5, 6]])
RATIO = 1 + np.random.default_rng(0).uniform(0, 1.5, (VOLUMES, len(CENTRES)))
FRET = {"reference": 0, "denominator": 1, "activity": 2}
SHIFT = np.array([1.2, -0.9, 0])  # of the donor's channel


def film(acceptor=1.0):
    """The donor spills 0.3 into the acceptor's channel, and the acceptor 0.1 into the donor's."""
    rng, volumes = np.random.default_rng(1), []
    for ratio in RATIO:
        donor, other = 3000 / (1 + ratio), acceptor * 3000 * ratio / (1 + ratio)
        lights = [np.full(6, 1500.0), donor + 0.1 * other, other + 0.3 * donor, np.full(6, 700.0)]
        places = [CENTRES, CENTRES + SHIFT, CENTRES, CENTRES]
        volumes.append([blobs(SHAPE, *pair) for pair in zip(places, lights, strict=True)])
    return rng.normal(volumes, 3).astype(np.float32)


NEURONS = pd.DataFrame(
    [(t, id, *centre) for t in range(VOLUMES) for id, centre in enumerate(CENTRES)],
    columns=["t", "id", "x", "y", "z"],
)
TRUTH = RATIO / np.quantile(RATIO, 0.2, axis=0) - 1


@pytest.fixture(scope="module")
def recording():
    return film()


def extract(recording, channels=FRET, out=None, **traces):
    settings = {"voxel_size": VOXEL, "channels": channels, "traces": traces}
    return cender.extract(recording, neurons=NEURONS, out=out, **settings)


def find_error(results):
    return np.abs(results.traces.drop(columns="t").to_numpy() - TRUTH).max()


def test_the_ratio_of_two_other_channels_is_true_once_bleed_through_is_given(recording):
    results = extract(recording, bleed_through=[[1, 2, 0.3], [2, 1, 0.1]])
    assert find_error(results) < 0.03 < 0.2 < find_error(extract(recording))
    calibration = Calibration.from_table(results.calibration)
    np.testing.assert_allclose(calibration.further["denominator"][:, 3], SHIFT, atol=0.2)
    assert calibration.bleed_through["denominator", "activity"] == 0.3
    measured = results.intensities.eval("activity_signal / denominator_signal")
    np.testing.assert_allclose(results.intensities["ratio"], measured, rtol=1e-4)


def test_a_share_is_estimated_from_an_animal_without_the_acceptor(recording, tmp_path):
    extract(film(acceptor=0), {"activity": 1, "others": [2]}, out=tmp_path)
    results = extract(recording, bleed_through=[[1, 2, "auto"], [2, 1, 0.1]], control=tmp_path)
    shares = Calibration.from_table(results.calibration).bleed_through
    assert shares["denominator", "activity"] == pytest.approx(0.3, abs=0.01)
    assert find_error(results) < 0.04


def test_a_given_spill_into_the_same_channel_is_not_counted_twice(recording, tmp_path):
    control = film(acceptor=0)
    control[:, 2] += 0.2 * control[:, 0]
    extract(control, out=tmp_path)
    results = extract(recording, bleed_through=[[1, 2, "auto"], [0, 2, 0.2]], control=tmp_path)
    shares = Calibration.from_table(results.calibration).bleed_through
    assert shares["denominator", "activity"] == pytest.approx(0.3, abs=0.01)


def test_another_channel_is_measured_and_exported_but_spoils_no_trace(recording, tmp_path):
    clipped = recording.copy()
    clipped[3, 3] *= 9
    results = extract(clipped, FRET | {"others": [3]}, saturation=5000)
    signal = results.intensities.pivot(index="t", columns="id", values="channel_3_signal")
    np.testing.assert_allclose(signal.drop(3), 700, rtol=0.1)
    assert signal.loc[3].isna().all()
    pd.testing.assert_frame_equal(results.traces, extract(recording).traces)
    whole = cender.Results(**results.tables(), neurons=NEURONS)
    exported = loadmat(cender.export(whole, format="matlab", out=tmp_path) / "neurons.mat")
    np.testing.assert_array_equal(exported["channel_3_signal"], signal)


@pytest.mark.slow
def test_a_tracker_that_measures_by_itself_gives_the_same_ratio(recording):
    traces = {"bleed_through": [[1, 2, 0.3], [2, 1, 0.1]]}
    settings = {"voxel_size": VOXEL, "channels": FRET, "traces": traces, "tracker": "mixture"}
    assert find_error(cender.run(recording, neurons=NEURONS[:6], **settings)) < 0.04


@pytest.mark.parametrize(
    ("channels", "traces", "message"),
    [
        (FRET | {"denominator": 2}, {}, "needs another channel"),
        (FRET | {"denominator": 7}, {}, "channels.denominator=7, but"),
        (FRET | {"others": [4]}, {}, "channels.others=4, but"),
        (FRET, {"bleed_through": [[3, 2, 0.1]]}, r"channels.others=\[3\]"),
        (FRET, {"bleed_through": [[1, 2, 20]]}, "not percent"),
        (FRET, {"bleed_through": [1, 2, 0.2]}, r"like \[\[1,2,0.2\]\]"),
        (FRET, {"bleed_through": [[1, 1, 0.2]]}, "two different channels"),
        (FRET, {"bleed_through": [[1, 2, 1], [2, 1, 1]]}, "too alike"),
        (FRET, {"bleed_through": [[1, 2, "auto"], [0, 2, "auto"]]}, "only one share"),
        (FRET, {"bleed_through": [[1, 2, "auto"]]}, "traces.control="),
        (FRET, {"bleed_through": [[1, 2, "auto"]], "control": "."}, "no intensities.csv"),
    ],
)
def test_bad_settings_are_explained(recording, channels, traces, message):
    with pytest.raises(cender.CenderError, match=message):
        extract(recording, channels, **traces)
