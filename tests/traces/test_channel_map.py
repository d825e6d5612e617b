import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import cender
from cender import CenderError
from cender.cli.main import main
from cender.geometry.affine import IDENTITY, apply_affine, fit_affine
from cender.io.point_pairs import BEAD_COLUMNS
from cender.traces.calibration import Calibration
from cender.traces.channel_map import estimate_map
from tests.helpers import VOXEL
from tests.traces.scenes import change, extracted, movie, scattered, table

SHAPE = (7, 100, 145)
SHIFTED = np.array([[1.01, -0.02, 0, 1.4], [0.02, 1.01, 0, -1.6], [0, 0, 1, 0.6]])
MIRRORED = np.array([[-1, 0, 0, 45.0], [0, 1, 0, 3.0], [0, 0, 1, 0]])
CENTRES = scattered(16, np.random.default_rng(0))
GREEN = np.random.default_rng(1).uniform(100, 600, (5, 16))
BEADS = np.array([[3, 4, 5], [40, 3, 5], [38, 27, 5.1], [5, 25, 4.9], [20, 15, 5.0]])


def map_of(results):
    return Calibration.from_table(results.calibration).transform


def bead_file(path, transform=SHIFTED, beads=BEADS):
    pd.DataFrame(np.hstack([beads, apply_affine(transform, beads)]), columns=BEAD_COLUMNS).to_csv(
        path, index=False
    )
    return path


@pytest.fixture(scope="module")
def shifted():
    return movie(CENTRES, 500, GREEN, SHAPE, SHIFTED, noise=4)


@pytest.mark.parametrize("transform", [IDENTITY, SHIFTED, MIRRORED])
def test_the_map_is_estimated_from_the_recording(transform):
    results = extracted(movie(CENTRES, 500, GREEN, SHAPE, transform, noise=4), table(CENTRES, 5))
    assert apply_affine(map_of(results), CENTRES) == pytest.approx(
        apply_affine(transform, CENTRES), abs=0.05
    )
    assert results.traces.drop(columns="t").to_numpy() == pytest.approx(change(GREEN), abs=0.1)


def test_null_takes_the_channels_as_aligned(shifted):
    assert (map_of(extracted(shifted, table(CENTRES, 5), transform=None)) == IDENTITY).all()


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([1, -1]), st.floats(-7, 7), st.floats(0.98, 1.02))
def test_the_map_survives_dark_nuclei_and_extra_spots(seed, mirror, degrees, scale):
    rng, cos, sin = (
        np.random.default_rng(seed),
        np.cos(np.radians(degrees)),
        np.sin(np.radians(degrees)),
    )
    linear = scale * np.array([[cos, -sin * mirror, 0], [sin, cos * mirror, 0], [0, 0, 1]])
    truth, clouds = np.column_stack([linear, rng.uniform(-1, 1, 3) * [30, 30, 2]]), []
    for _ in range(4):
        nuclei, extras = np.split(rng.random((140, 3)) * [90, 30, 20], [100])
        seen = apply_affine(truth, np.vstack([nuclei[:40], extras]))
        clouds.append((nuclei, rng.normal(seen, 0.15)))
    assert apply_affine(estimate_map(clouds), nuclei) == pytest.approx(
        apply_affine(truth, nuclei), abs=0.2
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(0, 250), st.integers(1, 8))
def test_unrelated_channels_give_no_map(seed, count, volumes):
    rng = np.random.default_rng(seed)
    clouds = [rng.random((2, count, 3)) * [60, 25, 15] for _ in range(volumes)]
    assert estimate_map(clouds) is None
    assert estimate_map(clouds[:1] * volumes) is None


def test_a_channel_without_nuclei_is_taken_as_aligned_with_a_warning(caplog):
    results = extracted(movie(CENTRES, 500, 0 * GREEN, SHAPE, noise=4), table(CENTRES, 5))
    assert (map_of(results) == IDENTITY).all()
    assert "too few of the nuclei to align it" in caplog.text


@pytest.mark.parametrize("transform", [SHIFTED, MIRRORED])
def test_beads_on_a_slide_give_the_map_at_every_depth(transform):
    noisy = np.random.default_rng(0).normal(apply_affine(transform, BEADS), 0.03)
    fitted = fit_affine(BEADS, noisy)
    assert apply_affine(fitted, CENTRES) == pytest.approx(apply_affine(transform, CENTRES), abs=0.1)


def test_beads_decide_the_map_and_editing_them_is_another_job(shifted, tmp_path, capsys):
    beads, out = bead_file(tmp_path / "beads [1], µm=.csv"), tmp_path / "out"
    tifffile.imwrite(tmp_path / "worm.tif", shifted[:2], metadata={"axes": "TCZYX"})
    table(CENTRES, 2).to_csv(tmp_path / "n.csv", index=False)
    words = ["extract", f"input={tmp_path}/worm.tif", f"neurons={tmp_path}/n.csv", f"out={out}"]
    words += ["voxel_size=[0.3,0.3,1.5]", f"traces.beads={beads}"]
    assert main(words) == 0
    fitted = Calibration.from_table(pd.read_csv(out / "calibration.csv")).transform
    assert fitted == pytest.approx(SHIFTED, abs=1e-3)
    bead_file(beads, IDENTITY)
    assert main(words) != 0
    assert "overwrite=true" in capsys.readouterr().err


def test_beads_without_z_share_a_focus(shifted, tmp_path):
    beads = pd.read_csv(bead_file(tmp_path / "b.csv")).drop(columns=["reference_z", "activity_z"])
    beads.rename(columns=lambda it: f"{it.replace('_', ' ').title()} (µm)").to_csv(
        tmp_path / "b.csv", sep=";", decimal=",", index=False
    )
    fitted = map_of(extracted(shifted[:1], table(CENTRES, 1), beads=tmp_path / "b.csv"))
    assert fitted == pytest.approx(np.vstack([SHIFTED[:2], IDENTITY[2]]), abs=1e-5)


@pytest.mark.parametrize(
    ("spoiled", "message"),
    [
        (lambda it: it[:3], "has 3 bead"),
        (lambda it: it / 0.3, "line 3: reference_x .* not pixels"),
        (lambda it: it.drop(columns="activity_z"), "no column activity_z"),
        (lambda it: it.rename(columns=lambda c: c.replace("z", "z (px)")), "no column reference_z"),
        (lambda it: it.rename(columns=lambda c: c[0] + c[-1]), "should be like reference_x,"),
        (lambda it: it.assign(activity_x=it["activity_x"] + [0, 0, 0, 0, 4]), "line 6: this bead"),
    ],
)
def test_bad_beads_are_refused_before_detection(shifted, tmp_path, spoiled, message, monkeypatch):
    spoiled(pd.read_csv(bead_file(tmp_path / "b.csv"))).to_csv(tmp_path / "b.csv", index=False)
    monkeypatch.delattr("cender.pipeline.run.detect_and_identify")
    with pytest.raises(CenderError, match=message):
        cender.run(shifted, voxel_size=VOXEL, traces={"beads": tmp_path / "b.csv"})


@pytest.mark.parametrize(
    ("traces", "message"),
    [
        ({"transform": [[1, 0, 2], [0, 1, 3]]}, "3 rows of 4"),
        ({"transform": [[1, 0, 0, 2], [0, 1, 0, 3], [0, 0, 0, 1]]}, "flattens"),
        ({"transform": IDENTITY, "beads": "b.csv"}, "not both"),
        ({"beads": "absent.csv"}, "absent.csv"),
    ],
)
def test_a_map_that_cannot_be_is_refused(shifted, traces, message):
    with pytest.raises(CenderError, match=message):
        extracted(shifted, table(CENTRES, 5), **traces)


def test_the_real_moving_worm_s_channels_are_found_to_be_aligned(data):
    folder = data / "moving-worm"
    results = cender.extract(folder / "volumes.tif", neurons=folder / "labels.csv")
    centres = pd.read_csv(folder / "labels.csv")[["x", "y", "z"]].to_numpy()
    assert results.calibration.set_index("quantity")["value"]["map_pairs"] > 30
    assert apply_affine(map_of(results), centres) == pytest.approx(centres, abs=1)
