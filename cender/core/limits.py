"""Sizes beyond which an input is refused. Each is well above any real recording's."""

MOST_VOXELS_PER_VOLUME = 2**29  # 2048 × 2048 × 128
MOST_PEAKS_PER_VOLUME = 100_000  # a head has about 1,500
MOST_NEURONS_PER_VOLUME = 3000  # a whole worm has under 400
