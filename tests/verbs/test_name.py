import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cender
from cender.cli.main import main
from cender.inputs.atlas import shipped_atlas
from cender.io.names import ANSWER_COLUMNS, RUNNERS_UP, read_given_names
from cender.store.atlas import save_atlas
from tests.naming.animals import RGB, XYZ, draw_head, share_correct


@pytest.fixture(scope="module")
def truth():
    return draw_head(0)


@pytest.fixture(scope="module")
def nuclei(truth):
    return truth.drop(columns="name")


@pytest.fixture(scope="module")
def named(nuclei):
    return cender.name(nuclei, mirrored=False).names


@pytest.fixture(scope="module")
def bare_atlas(tmp_path_factory):
    """The very model that the heads are drawn from, so a matcher cannot improve on it here."""
    save_atlas(
        replace(shipped_atlas(), matcher=None), folder := tmp_path_factory.mktemp("a"), False
    )
    return folder


def test_each_row_gets_a_name_and_four_more_after_its_own_columns(truth, nuclei, named):
    assert list(named) == [*nuclei, *ANSWER_COLUMNS]
    pd.testing.assert_frame_equal(named[list(nuclei)], nuclei)
    assert share_correct(named, truth) > 0.95
    assert named[["name", *RUNNERS_UP]].nunique(axis=1).eq(5).all()
    assert named["confidence"].between(0, 0.999).all()


def test_an_atlas_names_without_a_matcher(truth, nuclei, bare_atlas):
    assert share_correct(cender.name(nuclei, atlas=bare_atlas).names, truth) > 0.96


def test_order_orientation_and_gain_change_no_name(nuclei, named):
    other = nuclei.assign(x=nuclei["y"], y=nuclei["z"], z=nuclei["x"], g=nuclei["g"] / 4095)[::-1]
    assert list(cender.name(other, mirrored=False).names["name"])[::-1] == list(named["name"])


def test_positions_alone_do_with_less_confidence(truth, nuclei, named):
    plain = cender.name(nuclei[XYZ]).names
    assert share_correct(plain, truth) > 0.79
    assert plain["confidence"].mean() < named["confidence"].mean()
    assert cender.name(nuclei, naming={"use_colours": False}).names["name"].equals(plain["name"])


def test_swapped_colours_are_noticed(nuclei, caplog):
    swapped = cender.name(nuclei.rename(columns={"r": "b", "b": "r"}), mirrored=False).names
    assert "in the order b,g,r" in caplog.text
    assert swapped["confidence"].max() <= 0.5


def clouds(count=120):
    rng = np.random.default_rng(0)
    yield "blob", rng.normal(0, [25, 7, 7], (count, 3))
    yield "box", rng.uniform(0, 60, (count, 3))
    yield "plane", rng.uniform(0, [100, 30, 0], (count, 3))
    yield "line", np.arange(30)[:, None] * [4.0, 0, 0]


@pytest.mark.parametrize("cloud", [pytest.param(it, id=name) for name, it in clouds()])
def test_a_cloud_that_is_no_head_gets_no_confident_name(cloud, caplog):
    assert cender.name(pd.DataFrame(cloud, columns=XYZ)).names["confidence"].max() < 0.15
    assert "fits the atlas poorly" in caplog.text


def test_given_names_are_kept_as_typed_and_guide_the_rest(truth):
    few = truth[:45].drop(columns=RGB)
    typed = [*few["name"][:25].str.lower(), "my cell", "AVA?", *[None] * 18]
    guided, alone = cender.name(few.assign(name=typed)).names, cender.name(few[XYZ]).names
    assert list(guided["name"][:27]) == typed[:27]
    assert (guided["confidence"][:26] == 1).all()
    assert np.isnan(guided["confidence"][26])
    assert not guided["name"][27:].isin(few["name"][:25]).any()
    assert guided["confidence"][27:].mean() > alone["confidence"][27:].mean() + 0.06
    assert share_correct(guided[27:], few[27:]) >= share_correct(alone[27:], few[27:])


def test_placeholders_are_no_names(nuclei, named, caplog):
    blanks = np.resize(["?", "-", "Unknown", "n/a", "unlabelled", "-1", "???"], len(nuclei))
    assert cender.name(nuclei.assign(name=blanks), mirrored=False).names.equals(named)
    assert "given name" not in caplog.text


def test_names_in_any_script_are_no_placeholders():
    names = ["神経", "нейрон", "λ"]
    assert list(read_given_names(pd.DataFrame({"name": [*names, "—"]}))) == [*names, ""]


def test_a_name_given_twice_is_pointed_out(nuclei, caplog):
    cender.name(nuclei.assign(name=["AVAL", "aval", *[""] * (len(nuclei) - 2)]))
    assert "2 given name(s), such as AVAL, are not in the atlas or occur twice" in caplog.text


@pytest.mark.parametrize("mark", [",", "."])
def test_colours_with_thousands_separators_are_not_taken_for_fractions(nuclei, mark, tmp_path):
    red = np.geomspace(20, 60_000, len(nuclei)).astype(int)
    spelled = nuclei.assign(r=[f"{it:,}".replace(",", mark) for it in red])
    spelled.to_csv(tmp_path / "in.csv", index=False, sep=";")
    with pytest.raises(cender.CenderError, match="leave out thousands separators"):
        cender.name(tmp_path / "in.csv")


@pytest.mark.slow
def test_in_its_own_output_only_changed_or_accepted_names_are_the_users(nuclei, tmp_path):
    first = cender.name(nuclei, out=tmp_path / "first").names
    assert cender.name(tmp_path / "first").names["name"].equals(first["name"])
    edited = pd.read_csv(tmp_path / "first/names.csv")
    edited.loc[0, "name"], edited.loc[1, "guess"] = edited["name"][2], None
    edited.to_csv(tmp_path / "first/names.csv", index=False, sep=";", decimal=",")
    again = cender.name(tmp_path / "first").names
    assert list(again) == list(edited)
    assert list(np.flatnonzero(again["confidence"] == 1)) == [0, 1]
    assert again["name"][0] == edited["name"][2] != again["name"][2]


def test_animals_are_named_apart_and_a_tiny_one_does_not_stop_them(nuclei, named, caplog):
    both = pd.concat([nuclei.assign(animal="whole"), nuclei[:5].assign(animal="bit")]).sort_index()
    names = cender.name(both, mirrored=False).names
    assert list(names["name"][names["animal"] == "whole"]) == list(named["name"])
    assert (names["name"][names["animal"] == "bit"] == "").all()
    assert "animal bit has 5 nuclei" in caplog.text


def test_nuclei_without_a_colour_or_marked_twice_are_named_too(truth, nuclei, bare_atlas):
    gaps = pd.concat([nuclei.assign(r=nuclei["r"].mask(nuclei.index < 10)), nuclei[-1:]])
    assert share_correct(cender.name(gaps, atlas=bare_atlas).names[:-1], truth) > 0.96
    assert share_correct(cender.name(gaps).names[:-1], truth) > 0.94


@pytest.mark.parametrize(
    ("method", "bound"), [("generalized_mean", 0.83), ("rigid_cpd", 0.79), ("deformable_cpd", 0.86)]
)
def test_the_published_methods_name_without_a_confidence(method, bound, truth, nuclei):
    names = cender.name(nuclei, naming={"method": method}).names
    assert share_correct(names, truth) > bound
    assert names["confidence"].isna().all()
    assert (names["name_2"] != "").all()


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda it: it[:19], {}, "has 19 nuclei"),
        (lambda it: it[:0], {}, "no nuclei"),
        (lambda it: it.drop(columns="g"), {}, "no column g"),
        (lambda it: it.assign(r="bright"), {}, "r is 'bright'"),
        (lambda it: it, {"neuropal": "a.tif"}, "is for the ids of a tracked"),
        (lambda it: it, {"atlas": "."}, "has no atlas.yaml"),
        (lambda it: it.assign(t=range(len(it))), {}, "run `cender track` first"),
    ],
)
def test_bad_input_is_explained(nuclei, change, settings, message):
    with pytest.raises(cender.CenderError, match=message):
        cender.name(change(nuclei), **settings)


@pytest.mark.slow
def test_the_command_reads_a_spreadsheet_and_may_be_repeated(nuclei, named, tmp_path):
    spelled = nuclei.rename(columns={"r": "Red", "g": "G", "b": "blue", "x": "X (µm)"})
    spelled.to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    words = ["name", f"input={tmp_path / 'in.csv'}", "mirrored=false", f"out={tmp_path / 'out'}"]
    assert main(words) == main(words) == 0
    assert list(pd.read_csv(tmp_path / "out/names.csv")["name"]) == list(named["name"])


@pytest.mark.slow
def test_importing_the_verb_does_not_wait_for_pytorch():
    check = "import sys, cender; cender.name; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.slow
def test_real_heads_are_named_by_an_atlas_of_the_other_folds(data, tmp_path):
    heads = pd.read_csv(data / "neuropal/heads.csv", dtype={"fold": str})
    atlas = cender.atlas(heads[heads["fold"] != "0"], out=tmp_path, matcher={"steps": 0})
    test = heads[heads["animal"].isin(heads.query("fold == '0'").groupby("lab")["animal"].first())]
    names = cender.name(test.drop(columns="name"), atlas=atlas, mirrored=False).names
    known = test["name"].notna().to_numpy()
    sure = known & (names["confidence"] >= 0.9).to_numpy()
    assert share_correct(names[known], test[known]) > 0.79
    assert share_correct(names[sure], test[sure]) > 0.925
    assert sure.sum() > 0.6 * known.sum()
