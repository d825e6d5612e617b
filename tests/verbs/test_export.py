import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile

import cender
from cender import CenderError
from cender.cli.main import main
from cender.inputs.table import is_table, load_neurons
from cender.io.tables import write_table
from tests.helpers import VOXEL, blobs, contents, small_animal

STORED = Path(__file__).parent.parent / "formats/2/results"
XYZ = ["x", "y", "z"]
FILES = {
    "nwb": "neurons.nwb",
    "zephir": "annotations.h5",
    "cender": "*[0-9].json",
    "matlab": "neurons.mat",
    "labels": "labels.tif",
}
SESSION = {"start_time": "2024-05-17T14:30+02:00", "subject_id": 7, "age": "P3D", "sex": "male"}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """Results with id 0, neurons without an id, a missing neuron and an empty volume."""
    folder = shutil.copytree(STORED, tmp_path_factory.mktemp("found") / "wörm [1]")
    neurons = pd.read_csv(folder / "neurons.csv").drop(index=20).query("t != 3")
    neurons.loc[[2, 5], ["id", "confidence"]] = -1, np.nan
    neurons.assign(name=neurons["id"].map({10: "AVAL"})).to_csv(folder / "neurons.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def exported(found, tmp_path_factory):
    pytest.importorskip("pynwb")
    out, images = tmp_path_factory.mktemp("exported"), small_animal()[0].astype("u2")
    nwb = SESSION | {"rate": 4}
    return cender.export(
        found, out=out, format=[*FILES], recording=images, voxel_size=VOXEL, nwb=nwb
    )


def in_order(neurons):
    return neurons.sort_values(["t", "id", "x"], ignore_index=True)


@pytest.mark.parametrize("format", FILES)
def test_each_format_round_trips(found, exported, config, format):
    before = in_order(pd.read_csv(found / "neurons.csv"))
    after = in_order(load_neurons(exported / FILES[format], config).neurons)
    if format == "zephir":
        before = in_order(before.query("id >= 0"))
    assert after[["t", "id"]].equals(before[["t", "id"]])
    # Boxes and masks hold a centre only as well as their voxels do.
    allowed = {"zephir": 1e-4, "cender": [0.16, 0.16, 0.8], "labels": [0.2, 0.2, 0.8]}
    assert ((after[XYZ] - before[XYZ]).abs().max() <= allowed.get(format, 0)).all()
    if format in ("nwb", "matlab", "zephir"):
        assert after["name"].tolist() == before["name"].fillna("").tolist()


@pytest.mark.parametrize("format", ["nwb", "matlab"])
def test_every_table_survives_conversion(found, exported, config, tmp_path, format):
    before, after = (load_neurons(path, config) for path in (found, exported / FILES[format]))
    pd.testing.assert_frame_equal(after.regions, before.regions)
    pd.testing.assert_frame_equal(after.axes, before.axes)
    cender.export(exported / FILES[format], format="mat", out=tmp_path)
    saved = scipy.io.loadmat(tmp_path / "neurons.mat")
    assert np.array_equal(saved["traces"], pd.read_csv(found / "traces.csv").iloc[:, 1:])
    assert saved["confidence"][0, 0] == 1
    assert saved["rate"] == 4 if format == "nwb" else "rate" not in saved


def test_matlabs_arrays_are_by_volume_and_id(found, exported):
    saved = scipy.io.loadmat(exported / "neurons.mat", simplify_cells=True)
    row = pd.read_csv(found / "neurons.csv").query("t == 4 and id == 10")
    assert (saved["ids"][1], saved["names"][1]) == (10, "AVAL")
    assert saved["positions"][4, 1].tolist() == row[XYZ].iloc[0].tolist()
    assert np.isnan(saved["positions"][3]).all()
    assert saved["activity"][0, 0] == pytest.approx(704.406, abs=1e-3)


@pytest.mark.slow
def test_nwb_is_valid_and_laid_out_as_the_field_expects(found, exported):
    pynwb = pytest.importorskip("pynwb")
    assert not pynwb.validate(path=exported / "neurons.nwb")
    centre = pd.read_csv(found / "neurons.csv").query("t == 4 and id == 10")[XYZ] / [*VOXEL]
    with pynwb.NWBHDF5IO(exported / "neurons.nwb") as io:
        file = io.read()
        module = file.processing["CalciumActivity"]
        volumes = module["CalciumSeriesSegmentation"]
        assert volumes["Seg_tpoint_4"]["voxel_mask"][1].tolist() == [(*centre.round().iloc[0], 1)]
        assert not volumes["Seg_tpoint_3"].voxel_mask.data[:]["weight"].any()
        assert module["NeuronIDs"]["labels"][:2].tolist() == ["0", "AVAL"]
        series = module["SignalDFoF"]["SignalCalciumImResponseSeries"]
        assert (series.rate, series.data[0, 1], file.subject.sex) == (4, 0.0039, "XO")
        assert len({part.object_id for part in file.all_children()}) == len(file.all_children())


def test_wormnds_loader_finds_every_neuron_and_name_in_every_volume(found, exported):
    """It takes the first voxel of each mask, whatever its weight, and joins each row of labels."""
    with pytest.importorskip("pynwb").NWBHDF5IO(exported / "neurons.nwb") as io:
        tables = io.read().processing["CalciumActivity"]["CalciumSeriesSegmentation"]
        centres, names = {}, set()
        for key, table in tables.plane_segmentations.items():
            t = int(key.rpartition("_")[2])
            centres[t] = [mask[0].tolist()[:3] for mask in table["voxel_mask"][:]]
            names.add(tuple("".join(row.tolist()) for row in table["ID_labels"][:]))
            assert table["ID_labels"].target.parent is table
    assert names == {("0", "AVAL", *map(str, range(20, 140, 10)))}
    truth = small_animal()[1][XYZ].to_numpy().reshape(6, 14, 3) / VOXEL
    np.testing.assert_allclose([centres[t] for t in range(6)], truth, atol=2)


def test_nwb_puts_an_unseen_neuron_where_the_tracker_estimated_it(tmp_path):
    pytest.importorskip("pynwb")
    neurons = pd.DataFrame({"t": [0, 4], "id": 5, "x": [2.0, 10], "y": 1.0, "z": 3.0})
    results = cender.Results(
        neurons=neurons, filled=neurons[:1].assign(t=2, x=20), ids_from="model"
    )
    with h5py.File(cender.export(results, out=tmp_path, voxel_size=(1, 1, 1)) / "neurons.nwb") as f:
        tables = f["processing/CalciumActivity/CalciumSeriesSegmentation"].values()
        masks = [table["voxel_mask"][0][["x", "weight"]].tolist() for table in tables]
    assert masks == [(2, 1), (11, 0), (20, 0), (15, 0), (10, 1)]


UNEVEN = [0, 0.26, 0.52, 3.78, 4.04, 4.3]


@pytest.fixture
def paused(tmp_path):
    """Results whose recording was paused, with a flag that this release does not know."""
    folder = shutil.copytree(STORED, tmp_path / "paused")
    write_table(pd.DataFrame({"t": range(6), "seconds": UNEVEN}), folder / "times.csv")
    intensities = pd.read_csv(folder / "intensities.csv")
    write_table(intensities.assign(flag="new word"), folder / "intensities.csv")
    return folder


def test_uneven_times_are_exported_and_read_back(paused, tmp_path):
    pytest.importorskip("pynwb")
    images = small_animal()[0]
    cender.export(paused, out=tmp_path / "a", format=["nwb", "mat", "zephir"], recording=images)
    with h5py.File(tmp_path / "a/neurons.nwb") as file:
        for name in ("SignalDFoF", "SignalRawFluor"):
            series = file[f"processing/CalciumActivity/{name}/SignalCalciumImResponseSeries"]
            assert series["timestamps"][()].tolist() == UNEVEN and "starting_time" not in series
    with h5py.File(tmp_path / "a/data.h5") as file:
        assert file["times"][()].tolist() == UNEVEN
    for name in ("nwb", "mat"):
        out = cender.export(tmp_path / f"a/neurons.{name}", out=tmp_path / name, format="mat")
        saved = scipy.io.loadmat(out / "neurons.mat", simplify_cells=True)
        assert saved["time_s"].tolist() == UNEVEN and "rate" not in saved


def test_a_table_takes_its_times_from_the_recording(tmp_path):
    planes = {"DeltaT": np.repeat(UNEVEN, 2).tolist()}
    images, path = np.zeros((6, 2, 20, 20), "u2"), tmp_path / "a.ome.tif"
    tifffile.imwrite(path, images, metadata={"axes": "TZYX", "TimeIncrement": 0.2, "Plane": planes})
    cender.export(POINT, out=tmp_path / "a", format="mat", recording=path, voxel_size=(1, 1, 3))
    assert scipy.io.loadmat(tmp_path / "a/neurons.mat")["time_s"].ravel().tolist() == UNEVEN


def test_a_given_rate_replaces_uneven_times_with_a_warning(paused, tmp_path, caplog):
    out = cender.export(paused, out=tmp_path / "a", format="mat", rate=2)
    assert scipy.io.loadmat(out / "neurons.mat")["time_s"][-1] == 2.5
    assert "rate= replaces" in caplog.text


def test_times_that_run_backwards_are_refused(paused, tmp_path):
    write_table(pd.DataFrame({"t": range(6), "seconds": UNEVEN[::-1]}), paused / "times.csv")
    with pytest.raises(CenderError, match=r"times\.csv.*volume 1"):
        cender.export(paused, out=tmp_path / "a", format="mat")


def test_nwbinspector_finds_nothing_critical(tmp_path):
    inspector = pytest.importorskip("nwbinspector")
    neurons, traces = (pd.read_csv(STORED / name) for name in ("neurons.csv", "traces.csv"))
    few = cender.Results(neurons=neurons.query("id < 30"), traces=traces.iloc[:, :4])
    cender.export(few, out=tmp_path, voxel_size=VOXEL, nwb=SESSION)
    findings = inspector.inspect_nwbfile(tmp_path / "neurons.nwb", importance_threshold="CRITICAL")
    assert [finding.message for finding in findings] == []


def test_nwb_marks_what_it_was_not_told(tmp_path, caplog):
    pytest.importorskip("pynwb")
    with h5py.File(cender.export(STORED, out=tmp_path) / "neurons.nwb") as file:
        series = file["processing/CalciumActivity/SignalDFoF/SignalCalciumImResponseSeries"]
        assert np.isnan(series["starting_time"].attrs["rate"])
        assert b"unknown" in file["general/notes"][()]
        assert "age" not in file["general/subject"]
    assert all(key in caplog.text for key in ("nwb.rate", "nwb.start_time", "nwb.age"))


def test_nwb_keeps_every_position_without_a_table_for_each_volume(tmp_path, config):
    pytest.importorskip("pynwb")
    path = cender.export(STORED, out=tmp_path, nwb={"every_volume": False}) / "neurons.nwb"
    with h5py.File(path) as file:
        assert list(file["processing/CalciumActivity/CalciumSeriesSegmentation"]) == [
            "Seg_tpoint_0"
        ]
    assert len(load_neurons(path, config).neurons) == 84


def test_zephir_gets_fractions_and_the_recording(exported):
    with h5py.File(exported / "annotations.h5") as file:
        assert {file[key].dtype.str for key in file} == {"<u4", "<f4", "|S4"}
        assert (file["id"][0], file["worldline_id"][0]) == (1, 60)
        assert file["x"][0] == pytest.approx((16.287 / 0.3 + 0.5) / 110)
    with h5py.File(exported / "data.h5") as file:
        assert (file["data"].shape, file["data"].dtype) == (small_animal()[0].shape, np.uint8)
    assert cender.info(exported)["voxel_size"] == VOXEL


def test_zephirs_images_have_one_stretch_for_each_channel(tmp_path):
    """One nucleus, which bleaches, in a wide field with a hot pixel; one volume has a flash."""
    nucleus = blobs((7, 120, 120), [[15, 15, 4.5]], heights=1, offset=0.0)
    heights = np.outer([1, 1, 1, 1, 1, 0.5], [2000, 300]).reshape(6, 2, 1, 1, 1)
    images = np.random.default_rng(0).normal(heights * nucleus + 400, 3).astype("u2")
    images[..., 5, 5], images[2, :, :3] = 60000, 30000
    settings = {"format": "zephir", "recording": images, "voxel_size": VOXEL}
    cender.export(np.array([[0, 1, 15, 15, 4.5]]), out=tmp_path, **settings)
    with h5py.File(tmp_path / "data.h5") as file:
        data = file["data"][()].astype(int)
    assert np.median(data[0]) <= 1
    assert data[0, :, 3, 50, 50].tolist() == [255, 255]
    assert data[0, :, 3, 50, 53] == pytest.approx([165, 165], abs=15)
    assert data[5, :, 3, 50, 50] == pytest.approx([135, 135], abs=15)
    limits = json.loads((tmp_path / "metadata.json").read_text())["contrast_limits"]
    np.testing.assert_allclose(limits, [[400, 2300], [400, 690]], rtol=0.06)


def test_cenders_json_counts_from_one(exported):
    first = json.loads((exported / "001.json").read_text())
    assert first["61"] == [[51, 10, 60, 19, 2], [51, 10, 60, 19, 3]]
    assert {"2001", "2002"} <= first.keys()
    assert json.loads((exported / "004.json").read_text()) == {}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("volumes", "slices"), [(3, 4), (1, 4), (3, 1), (1, 1)])
def test_a_label_image_states_its_axes(tmp_path, config, monkeypatch, volumes, slices, large):
    if large:
        monkeypatch.setattr("cender.io.exports.images.MAX_CLASSIC_TIFF_BYTES", 0)
    t, images = volumes - 1, np.zeros((volumes, 1, slices, 20, 30))
    points = np.array([[t, 70000 * large, 3, 1.5, 0]])
    size = {"voxel_size": (0.5, 0.25, 2), "mask_radius": 0.7}
    path = (
        cender.export(points, out=tmp_path, format="tiff", recording=images, **size) / "labels.tif"
    )
    with tifffile.TiffFile(path) as file:
        stated, page = file.imagej_metadata, file.pages.first
        assert (stated.get("frames", 1), stated.get("slices", 1)) == (volumes, slices)
        assert (page.resolution, stated["spacing"], stated["unit"]) == ((2, 4), 2, "um")
        assert len(file.pages) == (1 if large else volumes * slices)
        assert file.asarray().reshape(images.shape)[t, 0, 0, 6, 6] == points[0, 1] + 1
    (tmp_path / "results.yaml").unlink()
    back = load_neurons(path, config).neurons[["t", "id", *XYZ]].to_numpy()
    assert back == pytest.approx(points, abs=0.13)
    assert is_table(path)


def test_formats_join_a_results_folder_in_any_order(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "results")
    for format in ("matlab", "[labels,zephir]", "json", "matlab", "zephir"):
        assert main(["export", f"input={folder}", f"out={folder}", f"format={format}"]) == 0
    assert len(contents(STORED).items() - contents(folder).items()) == 1  # results.yaml
    (folder / "neurons.mat").write_text("edited")
    with pytest.raises(CenderError, match="was edited"):
        cender.export(folder, out=folder, format="matlab")


def test_tracking_hands_on_the_recordings_shape_and_labels_in_voxels_use_it(tmp_path):
    cender.track(STORED, out=tmp_path)
    cender.export(tmp_path, out=tmp_path, format="zephir")
    assert json.loads((tmp_path / "metadata.json").read_text())["shape_x"] == 110
    labels = small_animal()[1] / [1, 1, *VOXEL]
    assert cender.evaluate(tmp_path, labels=labels, table={"units": "voxels"})["end_to_end"] == 1


@pytest.fixture
def tracked(tmp_path):
    """A folder without traces, whose recording was said to have 2 volumes a second."""
    cender.track(STORED, out=tmp_path / "tracked", rate=2)
    return tmp_path / "tracked"


def test_traces_keep_their_rate_and_which_samples_were_filled(tracked, tmp_path):
    measured = cender.extract(small_animal()[0], neurons=tracked, out=tracked, rate=6)
    measured.intensities.loc[1, "filled"] = True
    write_table(measured.intensities, tracked / "intensities.csv")
    both = replace(measured, neurons=pd.read_csv(tracked / "neurons.csv"))
    for name, source in {"folder": tracked, "python": both}.items():
        out = cender.export(source, out=tmp_path / name, format="matlab")
        saved = scipy.io.loadmat(out / "neurons.mat")
        assert saved["rate"] == 6
        assert np.argwhere(saved["filled"] == 1).tolist() == [[0, 1]]


def test_new_traces_leave_no_export_of_the_old_ones_beside_them(tracked):
    cender.extract(small_animal()[0], neurons=tracked, out=tracked)
    cender.export(tracked, format="matlab", out=tracked)
    with pytest.raises(CenderError, match=r"neurons\.mat.*would no longer fit"):
        cender.extract(small_animal()[0], neurons=tracked, out=tracked, rate=6, overwrite=True)


def test_files_of_different_neurons_never_share_a_folder(tracked, tmp_path):
    volumes, before = small_animal()[0], contents(tracked)
    swapped = pd.read_csv(tracked / "neurons.csv").replace({"id": {0: 10, 10: 0}})
    with pytest.raises(CenderError, match="has other neurons or ids"):
        cender.extract(volumes, neurons=swapped, voxel_size=VOXEL, out=tracked, overwrite=True)
    with pytest.raises(CenderError, match="results of another input"):
        cender.export(STORED, format="matlab", out=tracked)
    assert contents(tracked) == before

    for format in ("matlab", "zephir"):
        cender.export(tracked, format=format, out=tmp_path / "exported")
    with pytest.raises(CenderError, match="results of another input"):
        cender.export(STORED, format="json", out=tmp_path / "exported")

    cender.extract(volumes, neurons=swapped, voxel_size=VOXEL, out=tmp_path / "traces")
    with pytest.raises(CenderError, match="would no longer fit"):
        cender.track(STORED, out=tmp_path / "traces")
    with pytest.raises(CenderError, match=r"traces but not their neurons.*cender run"):
        cender.export(tmp_path / "traces", format="matlab", out=tmp_path / "new")


POINT = np.array([[0, 5, 3.0, 3, 3]])


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (POINT, {"format": "csv"}, "use nwb, zephir"),
        (POINT, {"format": "labels"}, "voxel_size="),
        (POINT, {"format": ["matlab", "zephir"], "voxel_size": VOXEL}, "recording="),
        (POINT * [1, 400, 1, 1, 1], {"format": "cender", "voxel_size": VOXEL}, "unmatched"),
        (POINT * [1, 1, -1, 1, 1], {"format": "cender", "voxel_size": VOXEL}, "negative"),
        (POINT[:0], {"format": "matlab"}, "no neurons"),
        (POINT, {"nwb": {"age": "3 days"}}, "P3D"),
        (POINT, {"nwb": {"start_time": 17}}, "write it like"),
        (STORED, {"format": "labels", "voxel_size": (1, 1, 1)}, "were found with"),
        (STORED, {"recording": np.zeros((6, 2, 7, 9, 9)), "voxel_size": VOXEL}, "made for"),
    ],
)
def test_what_cannot_be_exported_writes_nothing(tmp_path, source, settings, message):
    with pytest.raises(CenderError, match=message):
        cender.export(source, out=tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
