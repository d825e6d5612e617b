from dataclasses import replace

import numpy as np
import pytest

from cender.core.types import UNKNOWN, Points
from cender.tracking.shape.animal import LearningSample
from cender.tracking.shape.fitting import model_from_volume
from cender.tracking.shape.identities import ABSENT, EmbeddedVolume
from cender.tracking.shape.labels import name_identities
from cender.tracking.shape.matching import VolumeMatch

GRID = np.indices((3, 2, 2)).reshape(3, -1).T * 9.0
STEADY, RARE, LABEL = 0, 12, 70


def named(gap=3.0, presence=0.4, volumes=200, steady_label=UNKNOWN, unmatched=()):
    """Label a detection `gap` µm above a steady one. Return where its id goes, and is learned."""
    positions, ids = np.vstack([GRID, [0, 0, -gap]]), np.full(13, UNKNOWN)
    embeddings, rows = np.full((13, 4), 0.5, "f4"), np.arange(13)
    model = model_from_volume(EmbeddedVolume(positions, embeddings[None], ids.copy()))
    model = replace(model, shape=replace(model.shape, presence=np.r_[[0.98] * 12, presence]))
    rows[[*unmatched]] = ABSENT
    match = VolumeMatch(positions, embeddings, ids, rows, np.ones(13), positions, np.zeros(0), 5)
    ids[[STEADY, RARE, 5]] = steady_label, LABEL, 5
    model, checked = name_identities(model, match, ids, volumes)
    assert model.ids[5] == checked[5] == 5
    return [list(np.flatnonzero(each == LABEL)) for each in (model.ids, checked)]


def test_a_label_on_a_rare_second_detection_names_the_steady_one(caplog):
    caplog.set_level("INFO", "cender")
    assert named() == named(unmatched=[RARE]) == [[STEADY], [STEADY]]
    assert named(unmatched=[STEADY]) == [[STEADY], []]
    assert f"Id(s) {LABEL} are" in caplog.text


@pytest.mark.parametrize(
    "reason",
    [{"gap": 6}, {"steady_label": 71}, {"presence": 0.94, "volumes": 10_000}, {"volumes": 5}],
    ids=["apart", "both labelled", "steady too", "too few volumes to tell"],
)
def test_other_labels_stay(reason):
    assert named(**reason) == [[RARE], [RARE]]


def test_a_label_on_no_identity_is_left_to_make_its_own():
    assert named(gap=6, presence=0.01, unmatched=[RARE]) == [[], [RARE]]


def test_neither_a_few_clicks_nor_two_volumes_are_checked():
    full, blank = Points(GRID, np.arange(12)), Points.unidentified(GRID)
    clicked = Points(GRID, np.r_[3, blank.ids[1:]])
    assert LearningSample([full], [blank] * 30).has_single_labelled_volume
    for labelled, others in [([clicked], 30), ([full, full], 30), ([full], 3)]:
        assert not LearningSample(labelled, [blank] * others).has_single_labelled_volume
