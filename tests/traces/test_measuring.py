import numpy as np
import pandas as pd
import pytest

import cender
from cender.traces.intensities import find_clipping_level
from tests.helpers import VOXEL, blobs
from tests.traces.scenes import CENTRE, SHAPE, change, extracted, movie, table

STEPS = np.array([1, 1, 2, 1.5, 1.0])


@pytest.mark.parametrize("offset", [(3, 0, 0), (-2, 2.2, 0), (0.8, 0, 3.2)])
@pytest.mark.parametrize("listed", ["with an id", "without an id", "not at all"])
def test_a_bright_flashing_neighbour_leaves_a_dim_neuron_flat(offset, listed):
    centres = [CENTRE, CENTRE + offset]
    recording = movie(centres, [200, 1500], [[100, 600 * k] for k in (1, 1, 5, 3, 1)])
    ids = {"with an id": [0, 1], "without an id": [0, -1], "not at all": [0]}[listed]
    neurons = table(centres[: len(ids)], 5, ids)
    assert extracted(recording, neurons).traces[0].abs().max() < 0.1
    assert extracted(recording, neurons, method="mean").traces[0].max() > 0.5


@pytest.mark.parametrize("kind", ["slanted", "flat-topped"])
def test_a_bright_neighbour_need_not_be_a_round_gaussian(kind):
    def nucleus(centre):
        x, y, z = (
            np.indices(SHAPE)[::-1] * np.reshape(VOXEL, (3, 1, 1, 1)) - centre[:, None, None, None]
        )
        if kind == "slanted":
            return np.exp(-((x + y) ** 2) / 6.4 - (x - y) ** 2 / 2.1 - z**2 / 3.4)
        return np.exp(-(((x**2 + y**2) / 2.2) ** 2) - z**2 / 3.4)

    centres = [CENTRE, CENTRE + np.array([3.2, 0.9, 0])]
    peaks = [[[300, 1500], [200, 600 * k]] for k in (1, 1, 4, 1, 1)]
    recording = 100 + np.tensordot(peaks, [nucleus(centre) for centre in centres], 1)
    assert extracted(recording, table(centres, 5)).traces[0].abs().max() < 0.1


def test_a_granule_that_only_the_activity_channel_shows_is_taken_away():
    centres = [CENTRE, CENTRE + np.array([3, 0.5, 0])]
    recording = movie(centres, [500, 0], [[200, k] for k in (0, 0, 2000, 0, 0)])
    assert extracted(recording, table(centres[:1], 5)).traces[0].abs().max() < 0.1


def test_a_changing_local_haze_is_no_activity():
    recording = movie(CENTRE, 500, 200 * STEPS, shape=(7, 120, 120))
    haze = blobs((7, 120, 120), [CENTRE + np.array([4, 2, 0])], 150, sigma=9, offset=0.0)
    recording[:, 1] += np.multiply.outer([0, 1, 0, 0.5, 1], haze)
    neurons = table([CENTRE], 5)
    assert list(extracted(recording, neurons).traces[0]) == pytest.approx(STEPS - 1, abs=0.08)
    assert extracted(recording, neurons, method="mean").traces[0][1] > 0.5


@pytest.mark.parametrize(
    ("voxel", "shape", "sigma"),
    [
        ((0.3, 0.3, 1.5), SHAPE, 0.9),
        ((0.15, 0.15, 0.3), (28, 90, 100), 0.7),
        ((0.8, 0.8, 1.0), (12, 24, 24), 1.7),
        ((0.4, 0.4, 4.2), (3, 40, 40), 1.0),
    ],
)
def test_the_signal_is_the_nucleus_s_peak_whatever_the_voxels(voxel, shape, sigma):
    recording = movie(CENTRE, 800, 300 * STEPS, shape, voxel=voxel, sigma=sigma)
    results = extracted(recording, table([CENTRE], 5), voxel)
    assert list(results.intensities["reference_signal"]) == pytest.approx([800] * 5, rel=0.02)
    assert list(results.intensities["ratio"]) == pytest.approx(3 / 8 * STEPS, rel=1e-3)
    assert results.calibration["value"][0] == pytest.approx(sigma, rel=0.02)


def test_a_single_plane_is_measured():
    centre = [8.0, 7.0, 0]
    results = extracted(movie(centre, 800, 300 * STEPS, (1, 50, 60)), table([centre], 5))
    assert list(results.traces[0]) == pytest.approx(STEPS - 1, abs=1e-3)


def test_a_roughly_clicked_centre_hardly_changes_one_channel_s_trace():
    neurons = table([CENTRE], 20)
    neurons[["x", "y", "z"]] += np.random.default_rng(1).uniform(-0.6, 0.6, (20, 3))
    trace = extracted(movie(CENTRE, np.full(20, 500), 0)[:, :1], neurons).traces[0]
    assert trace.std() < 0.02


@pytest.mark.slow
def test_the_stated_error_is_the_signal_s_scatter():
    centres = [CENTRE, CENTRE + np.array([2.8, 0, 0])]
    recording = movie(centres, [600, 600], np.full((150, 2), 100), noise=30)
    own = extracted(recording, table(centres, 150)).intensities.query("id == 0")
    assert own["activity_signal"].std() == pytest.approx(own["activity_error"].mean(), rel=0.15)


@pytest.mark.parametrize(
    "recoded",
    [lambda it: it * 1e-9, lambda it: it + 3e7, lambda it: (30 * it - 32000).astype(np.int16)],
)
def test_the_images_unit_and_offset_make_no_difference(recoded):
    recording, neurons = movie(CENTRE, 1900, 300 * STEPS, noise=5), table([CENTRE], 5)
    plain = extracted(recording, neurons).traces
    pd.testing.assert_frame_equal(extracted(recoded(recording), neurons).traces, plain, atol=1e-3)


@pytest.mark.parametrize("method", ["fit", "mean"])
def test_regions_are_measured_where_the_other_channel_has_them(method):
    transform = np.array([[-1, 0, 0, 17.7], [0, 1, 0, 0.6], [0, 0, 1, 0]])
    recording = movie(CENTRE, 500, 500 * STEPS, transform=transform)
    boxes = [(t, 0, 7.05, 6.15, 9.45, 7.95, z) for t in range(5) for z in (3, 4.5)]
    regions = pd.DataFrame(boxes, columns=["t", "id", "x0", "y0", "x1", "y1", "z"])
    results = extracted(recording, regions, aperture="regions", transform=transform, method=method)
    first = results.intensities.iloc[0]
    expected = recording[0, 0, 2:4, 21:27, 24:32].mean()
    assert [first["reference"], first["activity"]] == pytest.approx([expected] * 2, rel=1e-5)
    assert list(results.traces[0]) == pytest.approx(STEPS - 1, abs=1e-3)


def test_points_without_regions_get_a_sphere_and_a_warning(caplog):
    recording, neurons = movie(CENTRE, 500, 200 * STEPS), table([CENTRE], 5)
    results = extracted(recording, neurons, aperture="regions")
    assert "no regions" in caplog.text
    pd.testing.assert_frame_equal(results.intensities, extracted(recording, neurons).intensities)


def test_bad_samples_are_empty_and_say_why_but_keep_their_raw_values(caplog):
    green = np.array([300, 9000, 300, 300, 300, 600, 300])
    recording = movie(CENTRE, [800, 800, 800, 0, 800, 800, 800], green, noise=5)
    neurons = table([CENTRE], 7).assign(confidence=["1", "1", "0,3", "1", "1", "", "0,5"])
    recording = recording.clip(0, 4095).astype(np.uint16)
    results = extracted(recording, neurons.drop(4))
    flags = results.intensities.set_index("t")["flag"].dropna().to_dict()
    assert flags == {1: "saturated", 2: "low_confidence", 3: "faint"}
    expected = [0, np.nan, np.nan, np.nan, np.nan, 1, 0]
    assert list(results.traces[0]) == pytest.approx(expected, abs=0.03, nan_ok=True)
    assert results.intensities["activity"].notna().all()
    assert "17% of the samples are left empty: the camera clipped" in caplog.text

    kept = extracted(recording, neurons.drop(4), saturation=None, min_confidence=0, motion=None)
    assert kept.traces[0].notna().sum() == 6
    assert extracted(recording, neurons[5:], saturation=600).traces[0].isna().all()


def test_a_neuron_that_the_activity_channel_does_not_see_is_outside():
    transform = [[1, 0, 0, 14], [0, 1, 0, 0], [0, 0, 1, 0]]
    results = extracted(movie(CENTRE, 500, STEPS), table([CENTRE], 5), transform=transform)
    assert set(results.intensities["flag"]) == {"outside"}
    assert results.traces[0].isna().all()


def test_clipping_is_found_at_any_level_but_not_in_unclipped_images():
    rng = np.random.default_rng(0)
    raw = rng.normal(blobs(SHAPE, [CENTRE], 6000), 20)
    assert find_clipping_level(raw.clip(0, 3995).astype(np.uint16)) == 3995
    assert find_clipping_level(raw.clip(0, 4095) / 4095) == 1
    assert find_clipping_level((raw / 20).clip(0, 255).astype(np.uint8)) == 255
    flat_topped, dark = blobs(SHAPE, [CENTRE], 6000).clip(0, 900), rng.integers(0, 4, SHAPE)
    for volume in (raw, raw.astype(np.uint16), flat_topped, dark, np.zeros(SHAPE, np.uint8)):
        assert find_clipping_level(volume) == np.inf


def test_seconds_come_with_a_rate_and_stay_with_the_results(tmp_path):
    recording, neurons = movie(CENTRE, 500, 200 * STEPS), table([CENTRE], 5)
    assert extracted(recording, neurons).times is None
    cender.extract(recording, neurons=neurons, voxel_size=VOXEL, rate=4, out=tmp_path)
    assert list(pd.read_csv(tmp_path / "times.csv")["seconds"]) == [0, 0.25, 0.5, 0.75, 1]
    assert list(pd.read_csv(tmp_path / "traces.csv")["0"]) == pytest.approx(change(STEPS), abs=1e-3)
    cender.extract(recording, neurons=neurons, voxel_size=VOXEL, out=tmp_path, overwrite=True)
    assert not (tmp_path / "times.csv").exists()


def test_a_neuron_that_is_dark_at_rest_is_named_and_keeps_its_ratio(caplog):
    recording = movie(CENTRE, 500, np.r_[np.zeros(19), 250], noise=10)
    results = extracted(recording, table([CENTRE], 20, ids=[7]))
    assert "such as id 7, are not above the background at rest" in caplog.text
    assert results.traces[7].isna().all()
    assert results.intensities["ratio"].iloc[-1] == pytest.approx(0.5, abs=0.02)
