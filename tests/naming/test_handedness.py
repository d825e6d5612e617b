import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import cender
from cender.inputs.atlas import shipped_atlas
from cender.naming.decision import NameScores, choose_names
from cender.naming.handedness import pool_handedness
from cender.naming.heads import Head
from cender.naming.tuning import has_swapped_names, swap_sides
from tests.naming.animals import RGB, XYZ, draw_head, share_correct


@given(st.lists(st.floats(-500, 500), min_size=1, max_size=40))
def test_pooling_favours_neither_side_and_keeps_the_order_of_the_evidence(evidence):
    evidence = np.sort(evidence)
    chances = pool_handedness(evidence)
    np.testing.assert_allclose(pool_handedness(-evidence), 1 - chances, atol=1e-9)
    assert (np.diff(chances) > -1e-9).all()


@given(st.floats(-20, 20))
def test_a_single_head_keeps_its_own_evidence(evidence):
    assert pool_handedness([evidence])[0] == pytest.approx(expit(evidence), abs=1e-9)


def test_a_doubtful_head_follows_the_others_and_a_clear_one_does_not():
    assert (pool_handedness([2, 3, -1, 2, 0]) > 0.95).all()
    assert pool_handedness([8, 9, -12, 7, 8])[2] < 0.01
    in_a_mixed_table = pool_handedness([9, -9, 8, -8, 9, -9, -1])
    assert in_a_mixed_table[-1] == pytest.approx(expit(-1), abs=0.05)


def test_an_open_side_halves_a_names_confidence_but_not_its_classes():
    cells = np.array(["AVAL", "AVAR", "AVL", "RIS", "ALA"], object)
    likelier, other = 0.55 * np.eye(5)[:3], 0.45 * np.eye(5)[[1, 0, 2]]
    likelier[1] *= 0.7  # so the other handedness would give this nucleus another name
    answers = choose_names(NameScores(likelier, likelier, None, other), cells, np.full(3, ""))
    assert list(answers.names[:, 0]) == ["AVAL", "AVAR", "AVL"]
    assert list(answers.classes) == ["AVA", "AVA", "AVL"]
    np.testing.assert_allclose(answers.confidence[:, 0], [0.55, 0.385, 0.999])
    np.testing.assert_allclose(answers.class_confidence, [0.999, 0.835, 0.999])


def test_names_with_left_and_right_swapped_are_recognised():
    table, atlas = draw_head(0), shipped_atlas()
    head = Head(table[XYZ].to_numpy(), table[RGB].to_numpy(), table["name"].to_numpy(object))
    assert not has_swapped_names(head, atlas)
    assert has_swapped_names(swap_sides(head, atlas), atlas)


def mirror(table):
    return table.assign(z=200 - table["z"])


def keep_symmetric(seed):
    """A head whose two sides are alike, so that nothing in it shows its handedness."""
    left = draw_head(seed, turned=False)
    left = left[left["name"].str.endswith("L") & (left["z"] < -1.5)]
    right = left.assign(z=-left["z"], name=left["name"].str[:-1] + "R")
    return pd.concat([left, right], ignore_index=True)


def test_an_unsaid_mirror_image_gets_the_same_names(caplog):
    caplog.set_level("INFO")
    truth = draw_head(0)
    plain, mirrored = (cender.name(it.drop(columns="name")) for it in (truth, mirror(truth)))
    assert share_correct(mirrored.names, truth) > 0.95
    assert mirrored.names["name"].equals(plain.names["name"])
    assert (mirrored.names["confidence"] >= 0.9).mean() > 0.7
    assert [it.handedness["mirrored"][0] for it in (plain, mirrored)] == [False, True]
    assert "Taken for a mirror image (mirrored=true), with a confidence of 0.99" in caplog.text


def test_a_stated_handedness_is_obeyed_but_queried(caplog):
    truth = draw_head(0)
    nuclei = mirror(truth).drop(columns="name")
    assert share_correct(cender.name(nuclei, mirrored=True).names, truth) > 0.95
    assert "mirror" not in caplog.text
    obeyed = cender.name(nuclei, mirrored=False)
    assert share_correct(obeyed.names, truth) < 0.25
    assert list(obeyed.handedness.loc[0, ["mirrored", "confidence"]]) == [False, 1]
    assert "needs mirrored=true" in caplog.text


def test_a_symmetric_head_is_sure_only_of_its_classes(caplog):
    truth = keep_symmetric(1)
    names = cender.name(truth.drop(columns="name")).names
    paired = names["cell_class"] != names["name"]
    assert names["confidence"][paired].max() < 0.6
    assert (names["cell_class"] == truth["name"].str[:-1]).mean() > 0.8
    assert (names["class_confidence"] >= 0.9).mean() > 0.5
    assert "do not settle left and right" in caplog.text


def test_an_atlas_of_one_animal_mirrors_no_head_on_weak_evidence():
    table = pd.concat([(head := keep_symmetric(1)).assign(animal=1), mirror(head).assign(animal=2)])
    table["x"] += np.tile(np.random.default_rng(0).normal(0, 0.3, len(head)), 2)
    decided = cender.name(table.drop(columns="name"), atlas=draw_head(3)).handedness
    assert 0 < decided["log_odds"].max() < 2 and not decided["mirrored"].any()


def test_the_users_names_settle_the_side():
    truth = mirror(keep_symmetric(1))
    lateral = truth.index.isin(truth["z"].nlargest(6).index)
    results = cender.name(truth.assign(name=truth["name"].where(lateral)))
    assert results.handedness["mirrored"][0] and results.handedness["confidence"][0] > 0.99
    assert share_correct(results.names, truth) > 0.8


@pytest.mark.slow
def test_a_tables_heads_lend_each_other_their_handedness(tmp_path):
    heads = {"clear": draw_head(0), "too": draw_head(2), "open": keep_symmetric(1)}
    truth = mirror(pd.concat(head.assign(animal=key) for key, head in heads.items()))
    names = cender.name(truth.drop(columns="name"), out=tmp_path).names
    decided = pd.read_csv(tmp_path / "handedness.csv", index_col="animal")
    assert decided["mirrored"].all() and (decided["confidence"] > 0.9).all()
    assert abs(decided["log_odds"]["open"]) < 0.5 < 4 < decided["log_odds"]["clear"]
    is_open = (truth["animal"] == "open").to_numpy()
    assert share_correct(names[is_open], truth[is_open]) > 0.8
