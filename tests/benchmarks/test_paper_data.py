"""The authors' layout, with files made here from its description."""

import json

import numpy as np
import pytest
import scipy.io

import cender
from cender.benchmarks import paper_data
from cender.benchmarks.bench import Bench
from cender.benchmarks.store import TableStore
from tests.helpers import small_animal

FIELDS = ("isinlier", "idx", "slice", "identifier", "Position")
POINTS = {"mass_of_center": [5, 5], "anterior_y": [5, 9], "posterior_y": [5, 1]}
POINTS |= {"ventral_x": [9, 5], "dorsal_x": [1, 5]}


def write_axes(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        json.dumps({"shapes": [{"label": k, "points": [v]} for k, v in POINTS.items()]})
    )


def write_stack(data, key, volumes=32, offset=0):
    """Volume t is all `offset` + t, and has neuron 7 in slice 1 at x = t pixels."""
    raw, boxes = np.empty((volumes, 1), object), np.empty((volumes, 3), object)
    for t, z in np.ndindex(boxes.shape):
        raw[t, 0], boxes[t, z] = np.full((20, 60, 3), offset + t, np.uint16), np.empty((0, 0))
        if z == 1:
            boxes[t, z] = np.array(
                [[(1, 8, 2, 1, [t + 1, 3, 0, 4])]], [(f, object) for f in FIELDS]
            )
    for folder, name, content in [
        ("raw", f"{key}001057rebuild}}_{{red_from1to9}}.mat", {"ImgStk": raw}),
        ("label", f"PR_v150_{key}001057}}.mat", {"neuron_boxes": boxes}),
    ]:
        (data / "dataset" / folder).mkdir(parents=True, exist_ok=True)
        scipy.io.savemat(data / "dataset" / folder / name, content)


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path, tmp_path, tmp_path, tmp_path, (0,), quick=False)


def test_stacks_are_joined_with_their_labels_and_axes_and_the_rest_are_named(bench):
    write_stack(bench.data, first := "ImgStk001_dk002_{w6_Dt210514", 52, offset=100)
    write_stack(bench.data, "ImgStk007_dk001_{w6_Dt210514", 50, offset=200)
    write_stack(bench.data, "ImgStk001_dk001_{w4_Dt210513")
    write_axes(bench.data / "dataset/proofreading" / first / "003.json")
    c1 = paper_data.load_worm(bench, "C1", with_images=True)
    assert c1.is_real
    assert c1.points["t"].tolist() == list(range(100))
    assert c1.points[["id", "x", "z"]].iloc[53].tolist() == pytest.approx([7, 0.9, 1.5])
    assert c1.tables.volumes()[3].axes.anterior.tolist() == [0, 1]
    with c1.images() as recording:
        assert [recording.read(t, 0).max() for t in (0, 49, 53)] == [100, 149, 203]
    missing = [name for name, is_there in bench.searched.items() if not is_there]
    assert "dataset/label/**/*ImgStk001_dk001_{w6_*.mat" in missing


def test_c2_starts_at_its_second_volume(bench):
    write_stack(bench.data, "ImgStk002_dk001_{w2_Dt210513")
    c2 = paper_data.load_worm(bench, "C2", with_images=True)
    assert c2.points["x"].tolist() == pytest.approx(0.3 * np.arange(1, 31))
    with c2.images() as recording:
        assert (len(recording), recording.read(0, 0).max()) == (30, 1)


def test_table_5_takes_fdncs_heads_and_names_what_it_lacks(tmp_path):
    clouds = tmp_path / "data/benchmarks/fDNC"
    for t, rows in small_animal()[1].query("t < 2").groupby("t"):
        (clouds / f"test_neuropal_our/worm{t}").mkdir(parents=True)
        np.save(
            clouds / f"test_neuropal_our/worm{t}/real_{t}.npy",
            rows[["x", "y", "z", "id"]] / [84, 84, 84, 1],
        )
        write_axes(clouds / f"preprocessing/test_neuropal_our/real_{t}.json")
    page = cender.benchmark(out=tmp_path, data=tmp_path / "data", parts="table-5", quick=True)
    yu, chaudhary = TableStore(tmp_path).read_table("table-5").to_dict("records")
    assert (yu["data"], yu["published"]) == ("real; trained on simulated", 0.2779)
    assert yu["top1"] > 0.3
    assert np.isnan(chaudhary["top1"])
    for name in ("test_neuropal_Chaudhary", "`dataset/label`", "`neuropal/heads.csv`"):
        assert name in page.read_text("utf-8")
