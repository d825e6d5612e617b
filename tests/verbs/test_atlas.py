import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cender
from cender.cli.main import main
from cender.geometry.midline import bend
from cender.inputs.atlas import shipped_atlas
from cender.naming.alignment import align_cells
from cender.store.atlas import SHIPPED_ATLAS
from tests.naming.animals import RGB, XYZ, draw_head, share_correct


@pytest.fixture(scope="module")
def animals():
    return pd.concat(draw_head(seed).assign(animal=f"worm {seed}") for seed in range(1, 6))


@pytest.fixture(scope="module")
def truth():
    return draw_head(0)


def accuracy(truth, atlas):
    return share_correct(
        cender.name(truth.drop(columns="name"), atlas=atlas, mirrored=False).names, truth
    )


@pytest.mark.slow
def test_an_atlas_of_a_few_animals_names_another_though_one_is_mirrored(animals, truth, tmp_path):
    flipped = animals.assign(z=animals["z"].mask(animals["animal"] == "worm 1", -animals["z"]))
    flipped.to_csv(tmp_path / "animals.csv", index=False)
    assert main(["atlas", f"input={tmp_path / 'animals.csv'}", f"out={tmp_path / 'atlas'}"]) == 0
    assert accuracy(truth, tmp_path / "atlas") > 0.9
    assert accuracy(truth, tmp_path / "atlas/atlas.csv") > 0.87


def test_an_atlas_of_bent_animals_recovers_the_places_and_sides_of_the_cells(tmp_path):
    arc, tables = np.linspace(-200, 200, 101), []
    for seed in range(1, 6):
        tables.append(draw_head(seed, turned=False).assign(animal=seed))
        tables[-1][XYZ] = bend(tables[-1][XYZ].to_numpy(), arc, 0.012 * arc)
    animals = pd.concat(tables)
    cells = pd.read_csv(cender.atlas(animals, out=tmp_path) / "atlas.csv", index_col="name")
    true = pd.DataFrame(shipped_atlas().positions.mean, shipped_atlas().names).loc[cells.index]
    errors = align_cells(cells[XYZ].to_numpy(), true.to_numpy()) - true
    assert np.median(np.linalg.norm(errors, axis=1)) < 1.9
    left = cells.index[cells.index.str.endswith("L")]
    gaps = cells["z"].reindex(left.str[:-1] + "R").to_numpy() - cells["z"][left].to_numpy()
    assert (gaps[np.isfinite(gaps)] > 0).mean() > 0.95


def test_names_of_ones_own_make_an_atlas_too(animals, truth):
    renamed = [it.assign(name="CELL " + it["name"] + ".") for it in (animals, truth)]
    assert accuracy(renamed[1], renamed[0]) > 0.93


def test_a_whole_body_table_without_a_header_names_a_head(truth, tmp_path, caplog):
    cells = pd.DataFrame(shipped_atlas().median_positions * [1, 1, -1], shipped_atlas().names)
    cells.loc["PVR"], cells.loc["PQR"] = [-700, 0, 3], [-710, 0, -3]
    cells.round(2).to_csv(tmp_path / "atlas.csv", header=False)
    assert accuracy(truth.drop(columns=RGB), tmp_path / "atlas.csv") > 0.7
    (tmp_path / "atlas.csv").write_text("AVAL,1,2,3\nAVAR,1,2\n")
    with pytest.raises(cender.CenderError, match="line 2"):
        accuracy(truth, tmp_path / "atlas.csv")


@pytest.mark.slow
def test_the_published_atlas_table_names_a_real_head(data):
    heads = pd.read_csv(data / "neuropal/heads.csv")
    one = heads[heads["animal"] == "EY_20191030_03"][["name", *XYZ]]
    assert accuracy(one, data / "atlas/skuhersky-2022.csv") > 0.41


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("atlas.yaml", b"format_version: 3", "upgrade cender"),
        ("atlas.npz", b"", "cannot be read"),
        ("atlas.npz", (SHIPPED_ATLAS / "atlas.npz").read_bytes()[:9000], "cannot be read"),
        ("matcher.npz", b"", "matcher.npz cannot be read"),
    ],
    ids=["newer", "empty", "cut", "no weights"],
)
def test_a_newer_or_damaged_atlas_is_refused(truth, tmp_path, file, content, message):
    shutil.copytree(SHIPPED_ATLAS, tmp_path / "atlas")
    (tmp_path / "atlas" / file).write_bytes(content)
    with pytest.raises(cender.CenderError, match=message):
        accuracy(truth, tmp_path / "atlas")


def test_an_atlas_needs_the_users_own_names(truth, tmp_path):
    for table in (truth[XYZ], truth.assign(guess=truth["name"])):
        with pytest.raises(cender.CenderError, match="no animal with 4 or more names of yours"):
            cender.atlas(table, out=tmp_path)
    with pytest.raises(cender.CenderError, match="these animals have 10"):
        cender.atlas(truth[:10], out=tmp_path)


def test_a_stored_atlas_names_the_animal_that_it_was_made_from():
    stored = Path(__file__).parents[1] / "formats/atlas-1"
    assert accuracy(pd.read_csv(stored / "animal.csv"), stored / "atlas") == 1


def whole_worm(curvature):
    """An image with 2 µm pixels, its named nuclei, and where those lie when it is straight."""
    rng, arc = np.random.default_rng(0), np.linspace(-420, 420, 211)
    along = np.r_[-400, rng.uniform(-400, -300, 25), rng.uniform(-300, 400, 13), 400]
    body = np.column_stack([along, rng.uniform(-8, 8, (40, 2))])
    direction = 150 * curvature * np.sin(arc / 150)
    midline = bend(np.outer(arc, [1, 0, 0]), arc, direction)[:, :2] + [450, 300]
    pixels = 2 * np.moveaxis(np.indices((300, 450))[::-1], 0, -1)
    image = np.zeros((300, 450), bool)
    for centre, radius in zip(midline, 10 + 15 * np.cos(arc / 280), strict=True):
        image |= np.linalg.norm(pixels - centre, axis=-1) < radius
    nuclei = pd.DataFrame(bend(body, arc, direction) + np.array([450, 300, 10]), columns=XYZ)
    return 100.0 * image, nuclei.assign(name=[f"C{row + 1}" for row in range(40)]), body


def test_straightened_worms_and_a_finer_head_make_the_published_atlas(tmp_path):
    worms = []
    for animal, curvature in enumerate([0.004, -0.003]):
        image, nuclei, body = whole_worm(curvature)
        reading = {"axes": "YX", "voxel_size": (2, 2, 1), "out": tmp_path / str(animal)}
        straight = cender.straighten(nuclei, recording=image, **reading).neurons
        np.testing.assert_allclose(straight["x"], body[:, 0] + 400, atol=4)
        worms.append(straight.drop(columns="t").assign(animal=animal))
    finer = pd.DataFrame(np.vstack([body[:20], [-350, 0, 0]])[:, [1, 2, 0]], columns=XYZ)
    finer["name"] = [*nuclei["name"][:20], "NEW"]
    out = cender.atlas(pd.concat(worms), finer_head=finer, preset="paper", out=tmp_path / "atlas")
    cells = pd.read_csv(out / "atlas.csv", index_col="name")
    assert cells.loc["NEW", "x"] == pytest.approx(50, abs=4)
    assert (cells.loc["C40", "x"], cells.loc["C40", "animals"]) == (800, 2)
    with pytest.raises(cender.CenderError, match="needs preset=paper"):
        cender.atlas(pd.concat(worms), finer_head=finer, out=tmp_path / "other")
