import cv2
import numpy as np

from cender.head.region import find_head
from tests.helpers import VOXEL, blobs


def inside(head, positions):
    hull = head.hull.astype(np.float32)
    return np.array([cv2.pointPolygonTest(hull, (x, y), False) >= 0 for x, y, _ in positions])


def test_the_head_holds_the_simulated_nuclei_and_little_else(worm, config):
    for t in (0, 40, 80):
        head = find_head(worm.recording.read(t, 0), VOXEL, config.head)
        assert inside(head, worm.truth(t).positions).mean() > 0.99
        assert cv2.contourArea(head.hull.astype(np.float32)) < 0.33 * 154**2


def test_the_paper_takes_the_largest_blob_and_the_default_joins_near_ones(config, paper):
    head = [[x, 20, 1.5] for x in range(10, 40, 4)]
    centres = np.array([*head, [58, 20, 1.5], [110, 80, 1.5]])
    volume = blobs((3, 300, 400), centres)
    assert list(inside(find_head(volume, VOXEL, paper.head), centres)[-3:]) == [1, 0, 0]
    assert list(inside(find_head(volume, VOXEL, config.head), centres)[-3:]) == [1, 1, 0]


def test_a_blank_volume_has_no_head(config):
    assert find_head(np.full((4, 50, 50), 7, np.uint16), VOXEL, config.head) is None
