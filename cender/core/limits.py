"""Sizes beyond which an input is refused. Each is well above any real recording's."""

import math
from collections.abc import Sequence

from cender.core.errors import VolumeError

MAX_VOLUMES = 1_000_000  # over two days at 5 volumes a second
MAX_VOXELS_PER_VOLUME = 2**29  # 2048 × 2048 × 128
MAX_PEAKS_PER_VOLUME = 100_000  # a head has about 1,500
MAX_NEURONS_PER_VOLUME = 3000  # a whole worm has under 400
MAX_SEARCHED_VOXELS = 80_000_000  # of about 0.3 µm across; 2048 × 2048 × 18 fits

_NOISE_ADVICE = (
    "; it may be noise. Check channels.reference and voxel_size=, or narrow head.region=."
)


def require_few_peaks(count: int) -> None:
    if count > MAX_PEAKS_PER_VOLUME:
        raise VolumeError(f"The volume has over {MAX_PEAKS_PER_VOLUME:,} peaks{_NOISE_ADVICE}")


def require_few_neurons(count: int) -> None:
    if count > MAX_NEURONS_PER_VOLUME:
        raise VolumeError(
            f"The volume shows {count:,} nuclei, and the most is "
            f"{MAX_NEURONS_PER_VOLUME:,}{_NOISE_ADVICE}"
        )


def require_small_area(sides: Sequence[float], steps: Sequence[float], max_voxels: int) -> None:
    """For the image that a detector would make of an area; both are along x, y and z."""
    if math.prod(map(int, sides)) > max_voxels:
        size = " × ".join(f"{side * step:.0f}" for side, step in zip(sides, steps, strict=True))
        raise VolumeError(
            f"The area to search, {size} µm, is too large; check voxel_size=, or give head.region=."
        )
