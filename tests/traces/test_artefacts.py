"""A spoilt sample is right, or empty with a flag. The samples around it are untouched."""

import numpy as np
import pytest
import tifffile

import cender
from cender.traces.artefacts import find_dark_slices
from tests.traces.scenes import extracted, movie, scattered, table

SHAPE, VOLUMES, BAD = (16, 100, 140), 11, 3


@pytest.fixture(scope="module")
def scene():
    centres = scattered(24, np.random.default_rng(0), corner=(36, 24, 20), margin=(5, 5, 2))
    activity = np.outer([1, 1, 1, 1, 3, 2, 1, 1, 1, 1, 1], np.full(len(centres), 300))
    pixels, neurons = movie(centres, 600, activity, SHAPE, noise=8), table(centres, VOLUMES)
    return pixels, neurons, extracted(pixels, neurons, transform=None)


@pytest.mark.parametrize(
    ("where", "spoil", "flag"),
    [
        (np.s_[1, 6:9], lambda part: part + 1500, "flash"),
        (np.s_[1, :8], lambda part: part + 80, "flash"),
        (np.s_[1, 1::2], lambda part: part + 300, "flash"),
        (np.s_[0, 7, :50], lambda part: part + 400, "flash"),
        (np.s_[1, :], lambda part: 2 * part + 500, "flash"),
        (np.s_[1, 7], lambda part: 0, "blank"),
        (np.s_[0, 7], lambda part: np.nan, "blank"),
        (np.s_[1, :, :, :50], lambda part: np.nan, "blank"),
        (np.s_[1, 7, 40:], lambda part: 0, "blank"),
        (np.s_[1, 5:9], lambda part: np.random.default_rng(1).normal(100, 8, part.shape), "blank"),
        (np.s_[1, :], lambda part: np.random.default_rng(1).normal(100, 8, part.shape), "blank"),
    ],
)
def test_a_spoilt_sample_is_right_or_flagged(scene, where, spoil, flag):
    pixels, neurons, clean = scene[0].copy(), *scene[1:]
    pixels[BAD][where] = spoil(pixels[BAD][where])
    results = extracted(pixels, neurons, transform=None)
    flagged = results.intensities.dropna(subset="flag")
    assert set(flagged["t"]) == {BAD}
    assert flag in set(flagged["flag"])
    assert (results.traces - clean.traces).abs().max(axis=None) < 0.1
    if where[1] == 7:
        assert len(flagged) < len(neurons) / VOLUMES / 2


@pytest.mark.parametrize("axis", [3, 4])
@pytest.mark.parametrize("end", [0, 1])
def test_a_padded_border_beside_the_nuclei_is_no_light(axis, end):
    """The nuclei lie 1.5 to 4 µm from the image's edge, and the padding is blended in there."""
    gaps, along = np.array([1.5, 2, 2.5, 3, 4]), np.arange(5) * 5.0 + 5
    across = 29.7 - gaps if end else gaps
    centres = np.column_stack([*[across, along][:: 1 if axis == 4 else -1], np.full(5, 6.0)])
    pixels = movie(centres, 300, np.full((1, 5), 200), (9, 100, 100), noise=3)
    widths, moved = np.zeros((5, 2), int), centres.copy()
    widths[axis, end] = 5
    padded = np.pad(pixels, widths // 5 * 2, "linear_ramp")
    padded = np.pad(padded, widths)
    moved[:, 4 - axis] += 7 * 0.3 * (not end)
    clean, found = (
        extracted(image, table(places, 1), transform=None).intensities
        for image, places in ((pixels, centres), (padded, moved))
    )
    assert found["flag"].isna().all()
    signals = ["reference_signal", "activity_signal"]
    np.testing.assert_allclose(found[signals], clean[signals], rtol=0.03)


def test_a_nucleus_whose_centre_lies_in_the_padding_is_outside():
    centres = np.array([[29.5, 10, 6], [20, 20, 6]])
    pixels = movie(centres, 300, np.full((1, 2), 200), (9, 100, 108), noise=3)
    pixels[..., 100:] = 0
    flags = extracted(pixels, table(centres, 1), transform=None).intensities["flag"]
    assert flags.fillna("").tolist() == ["outside", ""]


def test_activity_of_the_whole_brain_is_no_flash(scene):
    assert scene[2].intensities["flag"].isna().all()
    assert scene[2].traces.iloc[4, 1:].min() > 1.8


@pytest.mark.parametrize("order", [1, -1])
def test_a_slice_that_a_quiet_animal_has_left_is_not_blank_but_a_shuttered_one_is(order):
    usual = np.array([0, 0, 1, 4, 6, 6, 5, 4, 3, 3, 2, 1, 0, 0.0])
    light = usual + np.random.default_rng(0).normal(0, 0.05, (40, len(usual)))
    light[10] = 0.85 * np.roll(usual, 1)
    light[20, :4] = 0
    dark = find_dark_slices(light[:, ::order])[:, ::order]
    assert set(np.flatnonzero(dark.any(axis=1))) == {20} and dark[20, 3]


@pytest.mark.slow
def test_a_tracker_that_measures_by_itself_flags_them_too(scene):
    pixels, neurons = scene[0][:4].copy(), scene[1].query("t == 0")
    pixels[2, 1, 7] += 500
    results = cender.run(pixels, voxel_size=(0.3, 0.3, 1.5), tracker="mixture", neurons=neurons)
    assert set(results.intensities.query("flag == 'flash'")["t"]) == {2}


@pytest.mark.slow
def test_in_the_real_head_only_the_spoilt_volumes_are_flagged(data):
    pixels = tifffile.imread(data / "restrained-head/volumes.tif", key=range(120))
    pixels, voxel = pixels.reshape(6, 1, 20, 256, 512).astype(np.float32), (0.33, 0.33, 1.155)
    found = cender.detect(pixels[:1], voxel_size=voxel).neurons
    neurons = table(found.loc[found["x"] < 160, [*"xyz"]].to_numpy(), 6)
    pixels[1, 0, 9:11] += 20
    pixels[4, 0, 5] = np.nan
    flags = extracted(pixels, neurons, voxel).intensities.dropna(subset="flag")
    assert set(zip(flags["t"], flags["flag"], strict=True)) == {(1, "flash"), (4, "blank")}


@pytest.mark.slow
def test_the_real_nuclei_that_pass_the_heads_padded_border_keep_their_brightness(data):
    pixels = tifffile.imread(data / "restrained-head/volumes.tif", key=range(10 * 20, 22 * 20))
    results = cender.run(pixels.reshape(12, 1, 20, 256, 512), voxel_size=(0.33, 0.33, 1.155))
    last = results.neurons.query("id >= 0").groupby("id")["x"].max()
    traces = results.traces.set_index("t").rename(columns=int)[last.index[last > 163]]
    assert traces.shape[1] >= 3 and traces.max().median() < 0.2
