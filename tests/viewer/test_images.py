import numpy as np

from cender import CenderError
from cender.core.types import Recording
from cender.viewer.images import LazyChannel
from tests.helpers import VOXEL


def test_images_are_read_as_they_are_shown_and_a_damaged_volume_is_black(caplog):
    asked = []

    def read(t, channel):
        asked.append(t)
        if t == 0:
            raise CenderError("It is damaged.")
        return np.full((2, 3, 4), t, np.uint16)

    channel = LazyChannel(Recording("long", (10_000, 1, 2, 3, 4), VOXEL, read), 0)
    assert (channel[9000, 1].max(), channel[9000:9001, :, 0].shape) == (9000, (1, 2, 4))
    assert asked == [0, 1, 9000]
    assert channel[0].max() == 0
    assert "Volume 0 cannot be shown" in caplog.text
