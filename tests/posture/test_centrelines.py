import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile

import cender
from cender.benchmarks.parts.posture import compare_centrelines
from cender.io.centrelines import read_centrelines
from cender.posture.centrelines import find_centrelines
from cender.posture.contour import POINTS
from cender.posture.orientation import is_tail_first
from tests.posture.movies import errors, film, midlines

LINES = midlines(4)
MOVIE = film(LINES)


def find_in(movie, config, **settings):
    settings = config.centreline.model_copy(update=settings)
    return find_centrelines(movie.__getitem__, len(movie), settings)


@pytest.mark.slow
def test_the_contour_keeps_its_head_through_a_loop_in_which_the_body_crosses_itself(config):
    lines = midlines(30, loop=5.6, speed=6)
    found = find_in(film(lines), config)
    assert found.touching.sum() >= 4
    assert not found.touching[[0, -1]].any()
    assert errors(found.points, lines).mean() < 0.22
    assert errors(found.points, lines).max() < 0.7
    assert found.widths.max() == pytest.approx(8, abs=1.5)


def test_bright_field_at_another_magnification_gives_the_same_lines(config):
    movie = np.array([cv2.resize(1 - frame / 255, None, fx=3, fy=3) for frame in MOVIE])
    points = (find_in(movie, config).points - 1 - 1j) / 3
    assert errors(points, LINES).max() < 0.25


def test_a_colour_stack_is_read_without_axes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([MOVIE] * 3, axis=-1), photometric="rgb")
    assert errors(read_centrelines(cender.centreline(tmp_path / "a.tif"))[1], LINES).max() < 0.25


def test_a_body_that_shows_only_its_edges_is_filled_in(config, caplog):
    movie = np.array([frame - 0.9 * cv2.erode(frame, np.ones((4, 4))) for frame in MOVIE])
    assert errors(find_in(movie, config).points, LINES).max() < 0.25
    assert "only by its edges" in caplog.text


def test_the_users_nose_overrules_the_direction_of_travel(config):
    tail, middle = LINES[2, -1], LINES[2, 50]
    found = find_in(MOVIE, config, noses=[(2, tail.real, tail.imag)])
    assert errors(found.points[:, ::-1], LINES).max() < 0.25
    with pytest.raises(cender.CenderError, match="not clearly at one end"):
        find_in(MOVIE[2:3], config, noses=[(0, middle.real, middle.imag)])


@pytest.mark.parametrize("by", ["looks", "noses"])
def test_ends_that_changed_places_in_a_coil_are_put_back(by):
    contours = midlines(20, speed=1)[:, : 3 * POINTS : 3]
    looks = np.tile(np.linspace(0, by == "looks", POINTS), (20, 1, 1))
    noses = {2: contours[2, 0], 17: contours[17, 0]} if by == "noses" else {}
    swapped, touching = np.arange(20) >= 10, np.abs(np.arange(20) - 10) < 2
    contours[swapped], looks[swapped] = contours[swapped, ::-1], looks[swapped, :, ::-1]
    assert (is_tail_first(contours, looks, touching, noses) == swapped).all()


def test_a_video_with_a_flash_is_written_with_its_times_and_a_sheet(tmp_path, caplog):
    video = cv2.VideoWriter(
        str(tmp_path / "a.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 20, (120, 120)
    )
    for frame in (*MOVIE[:2], np.full_like(MOVIE[0], 255), MOVIE[3]):
        video.write(cv2.cvtColor(frame, cv2.COLOR_GRAY2BGR))
    video.release()
    cender.centreline(tmp_path / "a.avi", out=tmp_path / "out")
    frames, lines = read_centrelines(tmp_path / "out/centrelines.csv")
    assert frames.tolist() == [0, 1, 3]
    assert errors(lines, LINES[frames]).max() < 0.35  # the gap makes the next step a long one
    table = pd.read_csv(tmp_path / "out/frames.csv")
    assert table["seconds"].tolist() == [0, 0.05, 0.1, 0.15]
    assert table["brightness"].argmax() == 2
    assert "1 of the 4 frames, from t=2, show no animal" in caplog.text
    assert cv2.imread(str(tmp_path / "out/centrelines.png")).std() > 20


@pytest.mark.parametrize(
    ("movie", "settings", "message"),
    [
        (0 * MOVIE, {}, "No animal"),
        (MOVIE[:, :8], {}, "show no animal"),
        (np.stack([MOVIE, MOVIE]), {"axes": "TZYX"}, "2 volumes of 4 slices"),
        (MOVIE, {"centreline.noses": [4, 0, 0]}, "the last is 3"),
        ("absent.avi", {}, "not a file that exists"),
    ],
)
def test_what_is_no_movie_of_an_animal_is_refused(movie, settings, message):
    with pytest.raises(cender.CenderError, match=message):
        cender.centreline(movie, **settings)


@pytest.mark.slow
def test_real_centrelines_are_within_a_sixth_of_a_width_on_both_sides_of_a_coil(data):
    shown = np.arange(830, 896, 2)
    movie = tifffile.imread(data / "posture/frames.tif", key=shown.tolist())
    lines = dict(zip(shown, read_centrelines(cender.centreline(movie))[1], strict=True))
    given = pd.read_csv(data / "posture/centrelines.csv")
    shares = [
        compare_centrelines(lines[t], rows[["x", "y"]].to_numpy() @ [1, 1j])["paired"]
        / rows["width"].mean()
        for t, rows in given[given["t"].isin(shown)].groupby("t")
    ]
    assert len(shares) == 16
    assert np.mean(shares) < 0.16
