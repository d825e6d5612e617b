import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from cender.benchmarks.bending import ALONG, Crawl, Posture, draw_postures


def test_constant_curvature_lays_the_animal_on_a_circle():
    posture = Posture.from_curvature(np.full(len(ALONG), 0.01), np.pi / 2, 3 + 4j)
    straight = np.array([0, 50 * np.pi, 50 * np.pi + 10j, -60 - 20j])
    assert posture.bend(straight)[:3] == pytest.approx([3 + 4j, -97 + 104j, -97 + 94j], abs=0.01)
    assert posture.straighten(posture.bend(straight)) == pytest.approx(straight, abs=0.01)


def test_the_postures_are_seeded_and_bend_as_much_as_crawling():
    angles = np.array([posture.angles for posture in draw_postures(70, 0)])
    curvature = np.gradient(angles, ALONG, axis=1)
    assert abs(curvature).max() == pytest.approx(0.011, rel=0.01)
    assert np.diff(curvature, axis=0).std() == pytest.approx(0.0055, rel=0.1)
    assert np.ptp(angles[:, len(ALONG) // 2]) > 6
    assert (draw_postures(1, 0)[0].angles == angles[0]).all()
    assert (draw_postures(1, 1)[0].angles != angles[0]).all()


def test_labels_move_with_the_pixels_and_the_padding_has_the_noise():
    places, pixel = [(8, 8), (70, 30), (140, 10)], 0.8
    y, x = np.indices((50, 190)) * pixel
    spots = np.stack([100 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b in places])
    noise = np.random.default_rng(0).normal(20, 1, (2, 3, *spots.shape)).astype(np.float32)
    rows = [(t, a, b, z) for t in range(3) for z, (a, b) in enumerate(places)]
    labels = pd.DataFrame(rows, columns=["t", "x", "y", "z"])
    crawl = Crawl(noise[0].shape, pixel, seed=0)
    bent = crawl.bend_volumes(noise[0] + spots.astype(np.float32), noise[1, ..., :20, :])
    moved = crawl.bend_points(labels)
    for label in moved.itertuples():
        image = bent[label.t, label.z]
        centre = np.multiply(ndimage.center_of_mass(np.maximum(image - 30, 0)), pixel)
        assert centre == pytest.approx([label.y, label.x], abs=0.15)
    for corner in (bent[..., :10, :10], bent[..., -10:, :10]):
        assert (corner.mean(), corner.std()) == pytest.approx((20, 0.9), abs=0.15)
    assert crawl.straighten_points(moved).to_numpy() == pytest.approx(labels.to_numpy(), abs=0.01)
