import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.draw import disk

from cender.core.errors import CenderError
from cender.geometry.curves import arc_lengths
from cender.geometry.hulls import inscribe_circles
from cender.geometry.midline import bend
from cender.naming.published.hull import find_hull
from cender.naming.published.straightening import straighten_worm, unroll

ARC = np.linspace(0, 1000, 501)
RADII = 30 * (1 - np.linspace(-1, 1, len(ARC)) ** 6) ** 0.7
MIDLINE = np.column_stack([ARC, 0 * ARC, 0 * ARC])
EDGES = np.vstack(
    [MIDLINE + RADII[:, None] * [0, 1, 0], (MIDLINE - RADII[:, None] * [0, 1, 0])[::-1]]
)
WAVE = 0.8 * np.sin(ARC / 110)
PIXEL = 4.0


def neurons():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(50, 180, 60), rng.uniform(180, 950, 30), [40, 960]])
    return np.column_stack(
        [x, rng.uniform(-0.6, 0.6, (len(x), 2)) * np.interp(x, ARC, RADII)[:, None]]
    )


def canonical(body):
    return (body - [40, 0, np.median(body[:, 2])]) * 800 / 920


def mask(*midlines, shape=(300, 420)):
    image = np.zeros(shape, bool)
    for midline in midlines:
        for (x, y, _), radius in zip(midline / PIXEL, RADII / PIXEL, strict=True):
            image[disk((y, x), radius + 1e-9, shape=shape)] = True
    return image


def laid(direction, x=150, y=500, body=MIDLINE):
    return bend(body, ARC, direction + 0 * ARC) + np.array([x, y, 0])


@settings(max_examples=15)
@given(st.floats(0, 1.1), st.floats(0, 6.3), st.floats(0, 6.3), st.floats(0.3, 2), st.booleans())
def test_straightening_undoes_any_posture_and_size(depth, phase, heading, size, clockwise):
    direction = heading + depth * np.sin(ARC / 110 + phase)
    hull, points = (size * laid(direction, body=body) for body in (EDGES, neurons()))
    hull = np.roll(hull[:: -1 if clockwise else 1, :2], 137, axis=0)
    found = straighten_worm(hull, points)
    assert np.abs(found - canonical(neurons())).max() < 2.5
    assert (found[:, 0].min(), found[:, 0].max()) == pytest.approx((0, 800))


@settings(max_examples=10)
@given(st.floats(0, 1.1), st.floats(0, 6.3))
def test_circles_are_evenly_spaced_and_touch_both_edges(depth, phase):
    direction = depth * np.sin(ARC / 110 + phase)
    circles = inscribe_circles(laid(direction, body=EDGES)[:, :2])
    assert len(circles.centres) == 1000
    steps = np.abs(np.diff(circles.centres))
    assert np.ptp(steps) < 0.01 and steps.sum() == pytest.approx(1000, rel=0.01)
    for edge in np.split(laid(direction, body=EDGES) @ [1, 1j, 0], 2):
        assert np.abs(circles.distances_outside(edge).min(axis=0)[50:-50]).max() < 1.5


def test_the_given_head_decides_and_handedness_is_kept():
    hull, points = laid(WAVE, body=EDGES)[:, :2], laid(WAVE, body=neurons())
    nose, tail = laid(WAVE)[[0, -1], :2]
    forward = straighten_worm(hull, points, tuple(nose))
    assert forward == pytest.approx(straighten_worm(hull, points))
    turned = forward * [-1, -1, 1] + [800, 0, 0]
    assert straighten_worm(hull, points, tuple(tail)) == pytest.approx(turned)


def test_a_point_just_outside_the_hull_goes_with_the_nearest_circle():
    circles = inscribe_circles(EDGES[:, :2])
    found = unroll(circles, np.array([[500.0, 40, 7]]))
    assert np.abs(found[0]) == pytest.approx([500, 40, 7], abs=3)


@pytest.mark.parametrize(
    ("points", "head", "message"),
    [
        (neurons()[:, [1, 0, 2]], None, "outside the worm"),
        (neurons()[:60], None, "both head and tail"),
        (neurons()[60:], None, "which end is the head"),
        (neurons(), (500, 0), "neither end"),
        (neurons() * np.nan, None, "finite"),
    ],
)
def test_points_that_cannot_be_straightened_are_refused(points, head, message):
    with pytest.raises(CenderError, match=message):
        straighten_worm(EDGES[:, :2], points, head)


@pytest.mark.parametrize(
    "kind", ["mask", "bright field", "fluorescence", "halo", "stack", "oblong pixels"]
)
def test_an_image_gives_the_straightened_neurons(kind):
    rng, body, pixel = np.random.default_rng(1), mask(laid(WAVE)), PIXEL
    points = laid(WAVE, body=neurons())
    image = body if kind == "mask" else rng.normal(200 - 60.0 * body, 6).astype(np.uint8)
    if kind == "fluorescence":
        image = rng.normal(100 + 40.0 * body, 4)
        image[tuple(np.rint(points[:, 1::-1] / PIXEL).astype(int).T)] += 300
    elif kind == "halo":
        image = 200 - 60.0 * body
        image[40:-40, 20:-20] -= 2
    elif kind == "stack":
        image = rng.normal(
            100 + 40.0 * np.array([0 * body, body & (np.arange(420) < 150), body]), 4
        )
    elif kind == "oblong pixels":
        image, pixel = image.repeat(2, axis=0), (PIXEL, PIXEL / 2)
    assert straighten_worm(find_hull(image, pixel), points) == pytest.approx(
        canonical(neurons()), abs=4
    )


@pytest.mark.parametrize(
    "midlines",
    [
        [laid(ARC / 150, x=600, y=300)],
        [laid(np.clip(ARC - 500, 0, None) / 90)],
        [laid(np.pi * np.clip((ARC - 460) / 80, 0, 1))],
        [laid(0), laid(0, y=550)],
        [laid(0), laid(0, x=600, y=550)],
        [laid(0), laid(1.2, x=500, y=100)],
        [laid(0.5, x=30, y=30), laid(0.5, x=30 + 985 * np.cos(0.5), y=30 + 985 * np.sin(0.5))],
    ],
    ids=["ring", "six", "folded", "side by side", "staggered", "crossed", "end to end"],
)
def test_coiled_and_touching_worms_are_refused(midlines):
    with pytest.raises(CenderError, match="coiled, or touch"):
        inscribe_circles(find_hull(mask(*midlines, shape=(300, 480)), PIXEL))


@pytest.mark.parametrize(
    ("image", "pixel", "message"),
    [
        (np.ones((50, 50)), 1, "No worm"),
        (mask(laid(0), laid(0, y=800)), PIXEL, "several objects"),
        (mask(laid(0, x=-200)), PIXEL, "edge of the image"),
        (np.ones((50, 50, 3)), 1, "one channel"),
        (np.full((50, 50), np.nan), 1, "NaN"),
        (np.ones((50, 50)), 0, "pixel size"),
        (np.ones((50, 50)), (1, 1, 1), "pixel size"),
    ],
)
def test_images_without_one_whole_worm_are_refused(image, pixel, message):
    with pytest.raises(CenderError, match=message):
        find_hull(image, pixel)


def test_real_midlines_follow_the_tracker_and_real_coils_are_refused(data):
    frames = tifffile.imread(data / "posture/frames.tif")
    tracked = pd.read_csv(data / "posture/centrelines.csv").groupby("t")
    for t in (225, 325, 500, 700, 975):
        line = tracked.get_group(t)[["x", "y"]].to_numpy() @ [1, 1j]
        centres = inscribe_circles(find_hull(frames[t], 9.0)).centres / 9
        assert np.abs(line[:, None] - centres).min(axis=1).mean() < 0.58
        assert arc_lengths(centres)[-1] == pytest.approx(arc_lengths(line)[-1], rel=0.06)
    for t in (50, 75, 125, 375, 850):
        with pytest.raises(CenderError, match="coiled"):
            inscribe_circles(find_hull(frames[t], 9.0))
