import numpy as np
import pytest

from cender import CenderError
from cender.core.types import Recording
from cender.viewer.images import LazyChannel, choose_contrast
from tests.helpers import VOXEL, small_animal


def test_images_are_read_as_they_are_shown_and_a_damaged_volume_is_black(caplog):
    asked = []

    def read(t, channel):
        asked.append(t)
        if t == 0:
            raise CenderError("It is damaged.")
        return np.arange(24, dtype=np.uint16).reshape(2, 3, 4).clip(0, 1) * t * (t != 1)

    channel = LazyChannel(Recording("long", (10_000, 1, 2, 3, 4), VOXEL, read), 0)
    assert (channel[9000, 1].max(), channel[9000:9001, :, 0].shape) == (9000, (1, 2, 4))
    assert asked == [0, 1, 2, 9000]  # the contrast is that of the first volume that is not blank
    assert channel[0].max() == 0
    assert "Volume 0 cannot be shown" in caplog.text


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[:, :, :8], 0),  # padding
        (np.s_[:, :, 100:], np.nan),
        (np.s_[2], 0),  # a dropped slice
        (np.s_[2], 65535),
        (np.s_[2], np.nan),
        (np.s_[:, ::9, ::9], np.linspace(20_000, 60_000, 13)),  # hot pixels
        (np.s_[:, :, 40], np.linspace(20_000, 60_000, 50)),
    ],
)
def test_faults_of_the_camera_do_not_set_the_contrast(where, value):
    volume = small_animal()[0][0, 0] + np.random.default_rng(0).normal(2000, 5, (7, 50, 110))
    low, high = choose_contrast(volume)
    assert np.median(volume) < low < np.median(volume) + 20 < 0.8 * volume.max() < high
    volume[where] = value
    assert choose_contrast(volume) == pytest.approx((low, high), abs=0.15 * (high - low))


@pytest.mark.parametrize("value", [np.nan, 7])
def test_a_blank_volume_has_limits_that_napari_accepts(value):
    low, high = choose_contrast(np.full((2, 3, 4), value))
    assert low < high
