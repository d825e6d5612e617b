import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from cender import CenderError
from cender.inputs.table import is_table, table_files
from cender.io.mat_variables import read_variables

FIELDS = ["isinlier", "idx", "slice", "identifier", "Position"]
# By volume and slice, counted from 0.
BOXES = {
    (0, 1): [[1, [1], 2, 1, [11, 21, 4, 6]], [0, [], 2, 2, [31.7, 41, 2, 2]]],
    (0, 2): [[1, [1, 9], 3, 3, [11, 21, 4, 6]]],
    (2, 0): [[1, [5], 1, 4, [1, 1, 2, 2]]],
}


def write_v7(path, fields=FIELDS):
    cells = np.empty((3, 4), object)
    for place in np.ndindex(3, 4):
        boxes = [tuple(np.array(v, float) for v in box) for box in BOXES.get(place, [])]
        cells[place] = np.array(boxes, [(f, object) for f in fields]) if boxes else np.empty((0, 0))
    scipy.io.savemat(path, {"neuron_boxes": cells})


def write_v73(path):
    """As MATLAB does: axes reversed, and references for cells and for arrays of structs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        pool = file.create_group("#refs#")

        def numbers(parent, name, values):
            empty = np.size(values) == 0
            parent[name] = np.zeros(2, "u8") if empty else np.atleast_2d(values).T.astype(float)
            parent[name].attrs["MATLAB_class"] = np.bytes_("double")
            if empty:
                parent[name].attrs["MATLAB_empty"] = np.uint8(1)
            return parent[name].ref

        def struct(boxes):
            group = pool.create_group(f"s{len(pool)}")
            names = np.fromiter((np.array(list(field), "S1") for field in FIELDS), object)
            group.attrs.create("MATLAB_fields", names, dtype=h5py.vlen_dtype("S1"))
            for field, values in zip(FIELDS, zip(*boxes, strict=True), strict=True):
                if len(boxes) == 1:
                    numbers(group, field, values[0])
                else:
                    references = [[numbers(pool, str(len(pool)), value)] for value in values]
                    group.create_dataset(field, data=references, dtype=h5py.ref_dtype)
            return group.ref

        cells = file.create_dataset("neuron_boxes", (4, 3), h5py.ref_dtype)
        for t, z in np.ndindex(3, 4):
            boxes = BOXES.get((t, z))
            cells[z, t] = struct(boxes) if boxes else numbers(pool, str(len(pool)), [])


@pytest.mark.parametrize("write", [write_v7, write_v73, lambda p: write_v7(p, list("abcde"))])
def test_cenders_boxes_count_from_one(load, rows, tmp_path, caplog, write):
    write(path := tmp_path / "PR_v150_ImgStk001_{w6}.mat")
    assert rows(path) == [[0, 0, 6, 5.75, 3], [0, -1, 15.5, 10.25, 2], [2, 4, 0.5, 0.25, 0]]
    assert "1 of the 4 boxes" in caplog.text
    edges = load(path).regions[["x0", "y0", "x1", "y1"]].iloc[0]
    assert edges.tolist() == [4.75, 4.875, 7.25, 6.625]
    assert [row[1] for row in rows(path, checked_only=True)] == [0, 4]
    assert is_table(path)


@pytest.mark.parametrize("name", ["matlab_v7_array.mat", "matlab_v7.3_array.mat"])
def test_real_matlab_files_keep_their_axis_order(data, name):
    found = read_variables(data / "formats" / name, ["a2x2x2", "a1x2", "string", "empty", "no"])
    assert found["a2x2x2"][:, :, 0].tolist() == [[1, 3], [4, 2]]
    assert (found["a1x2"].shape, found["string"], found["empty"].size) == ((1, 2), "string", 0)


def test_cenders_results_take_t_from_their_names(rows, tmp_path):
    (tmp_path / "010.json").write_text('{"1": [[11,21,16,28,2], [11,21,16,28,3]]}')
    (tmp_path / "002.json").write_text('{"2001": [[1,1,4,4,1]], "2002": [[1,1,4,4,2]]}')
    (tmp_path / "._003.json").write_bytes(b"\0\5")
    assert rows(tmp_path) == [[1, -1, 0.5, 0.25, 0], [1, -1, 0.5, 0.25, 2], [9, 0, 6, 5.75, 3]]


@pytest.fixture
def zephir(tmp_path):
    with h5py.File(tmp_path / "annotations.h5", "w") as file:
        file["t_idx"], file["worldline_id"] = [0, 2, 2], [0, 5, 5]
        file["x"], file["y"], file["z"] = [0.5 / 40, 0.1, 20.5 / 40], [0.5 / 20] * 3, [0.35] * 3
        file["provenance"] = np.array(["ZEIR", "ANTT", "ANTT"], "S4")
    with h5py.File(tmp_path / "worldlines.h5", "w") as file:
        file["id"], file["name"] = [0, 5], np.array(["null", "AVAL"], "S8")
    shape = {f"shape_{axis}": n for axis, n in zip("tczyx", (3, 1, 10, 20, 40), strict=True)}
    (tmp_path / "metadata.json").write_text(json.dumps(shape))
    return tmp_path


def test_zephirs_fractions_names_and_provenance(load, rows, zephir, caplog):
    assert rows(zephir) == rows(zephir / "annotations.h5") == [[0, 0, 0, 0, 6], [2, 5, 10, 0, 6]]
    assert "ZephIR's own output" in caplog.text
    assert load(zephir, checked_only=True).neurons["name"].tolist() == ["AVAL"]
    assert set(table_files(zephir / "annotations.h5")) == set(zephir.iterdir())
    with pytest.raises(CenderError, match="made for"):
        load(zephir, shape=(3, 1, 10, 40, 20))


def test_a_zephir_folder_is_a_table_until_it_has_images(zephir):
    assert is_table(zephir)
    with h5py.File(zephir / "data.h5", "w") as file:
        file["data"] = np.zeros((3, 1, 10, 20, 40), "u1")
    assert not is_table(zephir)


def test_real_zephir_annotations(load, data):
    neurons = load(data / "formats/zephir", voxel_size=(1, 1, 1)).neurons
    assert (len(neurons), neurons["id"].nunique(), neurons["t"].max()) == (11776, 23, 511)
    assert neurons.loc[0, ["x", "y", "z"]].tolist() == pytest.approx([240.69, 72.46, 11.05], 1e-3)
    assert len(load(data / "formats/zephir", checked_only=True).neurons) == 53


def test_targettracks_points_and_masks_have_x_first(load, rows, tmp_path):
    points, mask = np.full((3, 4, 3), np.nan, "f4"), np.zeros((30, 20, 5), "i2")
    points[0, 2], mask[19:22, 15:18, 2:5] = (4, 8, 1), 3
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.attrs.update({"T": 3, "C": 2, "W": 30, "H": 20, "D": 5})
        file["pointdat"], file["0/mask"], file["2/mask"] = points, mask, mask
    assert rows(path, shape=(3, 2, 5, 20, 30)) == [[0, 2, 2, 2, 2], [2, 3, 10, 4, 6]]
    assert load(path).volumes()[2].regions.z.tolist() == [4, 6, 8]


@pytest.mark.parametrize("with_frames", [True, False])
def test_targettracks_own_converter_swaps_width_and_height(load, rows, tmp_path, with_frames):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.attrs.update({"T": 1, "C": 2, "W": 20, "H": 30, "D": 5})
        file["pointdat"] = [[[np.nan] * 3, [28, 8, 1]]]
        if with_frames:
            file["0/frame"] = np.zeros((2, 30, 20, 5), "i2")
    assert rows(path, shape=(1, 2, 5, 20, 30)) == [[0, 1, 14, 2, 2]]
    with pytest.raises(CenderError, match="made for"):
        load(path, shape=(1, 2, 5, 30, 20) if with_frames else (1, 2, 5, 20, 31))


def test_the_fields_nwb_segmentations(rows, tmp_path):
    voxel = [("x", "u4"), ("y", "u4"), ("z", "u4"), ("weight", "f4")]
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        for t in (10, 9):
            table = file.create_group(
                f"processing/CalciumActivity/CalciumSeriesSegmentation/Seg_tpoint_{t}"
            )
            table["id"], table["voxel_mask_index"] = [0, 1], [1, 3]
            table["voxel_mask"] = np.array([(0, 0, 0, 0), (t, 4, 1, 1), (t + 4, 4, 1, 3)], voxel)
            table["imaging_plane/grid_spacing"] = [1.0, 0.5, 3.0]
            table["imaging_plane/grid_spacing"].attrs["unit"] = "micrometers"
    assert rows(path, voxel_size=None) == [[9, 1, 12, 2, 3], [10, 1, 13, 2, 3]]


def test_fdnc_clouds_come_in_natural_order(rows, tmp_path):
    (folder := tmp_path / "worm [1]").mkdir()
    np.save(folder / "real_10.npy", [[0.5, 0, 0, -2], [0, 0.25, 0, 0]])
    np.save(folder / "real_9.npy", [[0, 0, -1, 7.0]])
    expected = [[0, 7, 0, 0, -84], [1, -1, 42, 0, 0], [1, 0, 0, 21, 0]]
    assert rows(folder) == rows(folder / "real_*.npy") == expected
    assert [row[0] for row in rows(folder, first_index=1)] == [8, 9, 9]
    assert len(table_files(folder / "*.npy")) == 2


def test_a_real_fdnc_cloud(rows, data):
    truth = pd.read_csv(data / "nerve/points.csv").query("t == 0").to_numpy()
    assert np.array(rows(data / "formats/fdnc_real_1.npy")) == pytest.approx(truth, abs=0.006)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_opened(load, tmp_path):
    payload = Touches(tmp_path / "ran")
    (tmp_path / "a.data").write_bytes(pickle.dumps(payload))
    np.save(tmp_path / "a.npy", np.array([payload]))
    for name in ("a.data", "a.npy"):
        with pytest.raises(CenderError, match="pickle"):
            load(tmp_path / name)
    assert not payload.path.exists()


@pytest.mark.parametrize(
    "suffix", [".mat", ".h5", ".nwb", ".npy", ".json", ".tif", ".xml", ".zip", ".roi"]
)
@pytest.mark.parametrize("content", [b"", b"\x89HDF\r\n\x1a\n\0\0", b"[1, 2]"])
def test_a_damaged_file_gets_a_message(load, tmp_path, suffix, content):
    if suffix in (".zip", ".roi"):
        pytest.importorskip("roifile")
    (tmp_path / f"001{suffix}").write_bytes(content)
    with pytest.raises(CenderError, match=f"001{suffix}"):
        load(tmp_path / f"001{suffix}")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"000.json": '{"1": []}'}, "named 001.json"),
        ({"001.json": '{"0": []}'}, "counted from 1"),
        ({"001.json": '{"1": [], "1": []}'}, "twice"),
        ({"001.json": '{"1": [[1, 1, 4, 4]]}'}, "a box is"),
        ({"001.json": '{"1": [[9, 1, 4, 4, 1]]}'}, "volume 0: x1"),
        ({"000.json": '{"shapes": []}'}, "table.heads="),
        ({"001.json": "{}", "a.tif": ""}, "as one table"),
        ({"notes.txt": ""}, "no neurons.csv"),
    ],
)
def test_a_bad_folder_names_its_fault(load, tmp_path, files, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(CenderError, match=message):
        load(tmp_path)
