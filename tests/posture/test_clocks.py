import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender import CenderError
from cender.posture.clocks import find_flashes, fit_clock, interpolate_centrelines

FLASHES = np.array([2.0, 3.1, 40.0, 97.0])


@given(st.floats(-1e9, 1e9), st.floats(0.999, 1.001))
def test_flashes_give_delay_and_drift_though_each_camera_missed_one(delay, speed):
    clock = fit_clock(FLASHES[1:], (delay + speed * FLASHES)[[0, 1, 3]])
    assert clock.flashes == 2
    assert clock(FLASHES) == pytest.approx(delay + speed * FLASHES, abs=1e-3, rel=0)


@pytest.mark.parametrize(
    ("recording", "message"), [([], "both must"), ([5.0], "spacing"), ([0.0, 20.0], "spacing")]
)
def test_flashes_that_cannot_be_paired_are_refused(recording, message):
    with pytest.raises(CenderError, match=message):
        fit_clock(FLASHES, np.array(recording))


def test_a_flash_is_told_from_bright_slices_bleaching_and_noise():
    seconds = np.arange(3000).reshape(300, 10) / 100
    levels = (400 + 30 * np.arange(10)) * np.exp(-seconds / 100)
    levels += np.random.default_rng(0).normal(0, 3, levels.shape)
    assert not len(find_flashes(seconds, levels))
    levels.flat[[1208, 1209, 1210, 2000]] += 150
    assert find_flashes(seconds, levels) == pytest.approx([12.09, 20])


def test_centrelines_are_interpolated_across_short_gaps_only():
    seconds = np.array([0, 0.1, 0.2, 0.6, 0.7, 2.0, 2.1])
    moments = np.array([-0.5, 0.15, 0.4, 1.3, 2.15, 3])
    lines = interpolate_centrelines(1j * seconds[:, None], seconds, moments, longest_gap=0.5)
    assert np.isnan(lines[:, 0]).tolist() == [True, False, False, True, False, True]
    assert lines[[1, 2, 4], 0] == pytest.approx([0.15j, 0.4j, 2.1j])
