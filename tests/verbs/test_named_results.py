"""Names on their way from a NeuroPAL image to the traces, the report and the exports."""

import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.io import loadmat
from scipy.spatial.distance import pdist, squareform

import cender
from cender.cli.main import main
from cender.config import load_config
from cender.geometry.assignment import match_most_within
from cender.io.names import format_names, read_id_names
from cender.simulation.worm import NeuropalWorm
from cender.verbs._arguments import expand_arguments
from tests.naming.animals import RGB, XYZ, draw_head

pytestmark = pytest.mark.slow

NEUROPAL = {"naming.channels": [0, 1, 2], "channels.reference": 3, "mirrored": False}
VOXEL, STILL_VOXEL = (0.45, 0.45, 1.5), (0.45, 0.45, 1.0)


@pytest.fixture(scope="module")
def truth():
    whole = draw_head(1, turned=False)
    return whole[whole["x"] > -30].reset_index(drop=True)


@pytest.fixture(scope="module")
def worm(truth):
    positions = (truth[XYZ] - truth[XYZ].mean()).to_numpy()
    settings = load_config({"simulation.voxel_size": VOXEL}).simulation
    return NeuropalWorm(positions, truth[RGB].to_numpy(), settings, seed=0)


@pytest.fixture(scope="module")
def still(worm):
    return worm.render_still(STILL_VOXEL)


@pytest.fixture(scope="module")
def first(worm, still, tmp_path_factory):
    """Results, with the names added to their folder."""
    folder, moving = tmp_path_factory.mktemp("named"), worm.make_moving(6).recording
    tifffile.imwrite(folder / "worm.tif", np.array([moving.read(t, 0) for t in range(6)]))
    cender.run(folder / "worm.tif", out=folder / "first", axes="TZYX", voxel_size=VOXEL)
    reading = NEUROPAL | {"voxel_size": STILL_VOXEL}
    cender.name(folder / "first", neuropal=still[0], out=folder / "first", **reading)
    return folder / "first"


@pytest.fixture
def copy(first, tmp_path):
    return shutil.copytree(first.parent, tmp_path / "copy") / "first"


def accuracy(named, points, truth):
    rows, true = match_most_within(named[XYZ].to_numpy(), points.positions, 2)
    right = named["name"].to_numpy(object)[rows] == truth["name"].to_numpy(object)[points.ids[true]]
    return right.sum() / len(truth)


def test_an_image_is_named_in_its_colours_alone_and_drawn(truth, still, tmp_path):
    reading = {"voxel_size": STILL_VOXEL, "naming.channels": [2, 1, 0], "out": tmp_path}
    assert accuracy(cender.name(still[0][:, 2::-1], **reading).names, still[1], truth) > 0.79
    assert (tmp_path / "names.png").read_bytes().startswith(b"\x89PNG")


def test_an_images_channels_are_never_guessed(still):
    for channels in (None, [0, 1, 4], [0, 0, 1]):
        with pytest.raises(cender.CenderError, match=r"naming.channels=\["):
            cender.name(still[0], voxel_size=STILL_VOXEL, naming={"channels": channels})
    with pytest.raises(cender.CenderError, match="has 2 volumes"):
        cender.name(np.vstack([still[0]] * 2), voxel_size=STILL_VOXEL, **NEUROPAL)


def test_names_go_from_the_image_to_the_tracked_neurons(first, worm, still, truth):
    assert accuracy(pd.read_csv(first / "neuropal.csv"), still[1], truth) > 0.93
    names, neurons = (pd.read_csv(first / f"{it}.csv") for it in ("names", "neurons"))
    pd.testing.assert_frame_equal(names[["t", "id", *XYZ]], neurons[["t", "id", *XYZ]])
    assert names["input_confidence"].equals(neurons["confidence"])
    assert accuracy(names[names["t"] == 3], worm.make_moving(6).truth(3), truth) > 0.93


@pytest.fixture(scope="module")
def named_channels(still, tmp_path_factory):
    """The image as a microscope might store it: mirrored, and with its channels named."""
    file = tmp_path_factory.mktemp("image") / "neuropal.ome.tif"
    names = ["mTagBFP2", "CyOFP1", "Tag RFP-T", "mNeptune 2.5"]
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", STILL_VOXEL, strict=True)}
    metadata = {"axes": "CZYX", "Channel": {"Name": names}, **sizes}
    image = still[0][0, [2, 1, 3, 0], ::-1]
    tifffile.imwrite(file, image, metadata=metadata, photometric="minisblack")
    return file


def test_one_command_goes_from_a_recording_to_named_traces(first, named_channels, worm, truth):
    out, recording = first.parent / "at once", first.parent / "worm.tif"
    words = ["run", f"input={recording}", "axes=TZYX", f"voxel_size={list(VOXEL)}", f"out={out}"]
    assert main([*words, f"neuropal={named_channels}"]) == 0
    names = pd.read_csv(out / "names.csv")
    assert accuracy(names[names["t"] == 3], worm.make_moving(6).truth(3), truth) > 0.93
    assert pd.read_csv(out / "handedness.csv")["mirrored"].all()
    assert "AVAL" in pd.read_csv(out / "named_traces.csv")
    assert (out / "named_report.html").exists() and (out / "names.png").exists()
    repeated = expand_arguments("run", {"config": out})
    assert (repeated["neuropal"], repeated["mirrored"]) == (str(named_channels), None)


def test_a_finished_run_is_only_named(copy, still, caplog):
    caplog.set_level("INFO")
    naming = {"channels": [0, 1, 2], "reference": 3, "voxel_size": STILL_VOXEL}
    reading = {"axes": "TZYX", "voxel_size": VOXEL, "out": copy, "overwrite": True}
    results = cender.run(copy.parent / "worm.tif", neuropal=still[0], naming=naming, **reading)
    assert "already holds these results" in caplog.text
    assert results.named_traces.shape == results.traces.shape
    assert "AVAL" in results.named_traces


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"naming.channels": [0, 1, 2]}, "naming.voxel_size="),
        ({"naming.voxel_size": STILL_VOXEL}, "naming.channels="),
        ({"naming.voxel_size": STILL_VOXEL, "naming.reference": 4}, "naming.reference=4, but"),
        ({"neuropal": None, "mirrored": True}, "mirrored= without neuropal="),
    ],
)
def test_a_run_refuses_its_neuropal_image_before_it_starts(still, settings, message, tmp_path):
    with pytest.raises(cender.CenderError, match=message):
        cender.run(
            "unread.tif", out=tmp_path, voxel_size=VOXEL, **{"neuropal": still[0]} | settings
        )


def test_a_recording_is_named_from_its_mean_image(copy):
    before = cender.name(copy, mirrored=False).id_names.set_index("id")["name"]
    in_mean = pd.read_csv(copy / "mean_neurons.csv")
    distances = squareform(pdist(in_mean[XYZ])) + 99 * np.eye(len(in_mean))
    rows = np.unique(distances.argmin(axis=1)[distances.min(axis=1) < 4])
    pairs = [(a, b) for a in rows if (b := distances[a].argmin()) > a == distances[b].argmin()]
    first, second = (in_mean["id"].to_numpy()[list(it)] for it in zip(*pairs, strict=True))
    traded = dict(zip([*first, *second], [*second, *first], strict=True))
    in_mean.assign(id=in_mean["id"].replace(traded)).to_csv(copy / "mean_neurons.csv", index=False)
    after = cender.name(copy, mirrored=False).id_names.set_index("id")["name"]
    assert len(pairs) > 5
    assert (after[first].to_numpy() == before[second].to_numpy()).mean() > 0.8


def test_traces_report_and_exports_carry_the_names(first, tmp_path):
    by_id = pd.read_csv(first / "id_names.csv")
    id, name = by_id.loc[by_id["confidence"].idxmax(), ["id", "name"]]
    traces, named = (pd.read_csv(first / f"{it}.csv") for it in ("traces", "named_traces"))
    np.testing.assert_array_equal(named[name], traces[str(id)])
    assert f"{id} {name}" in (first / "named_report.html").read_text("utf-8")

    cender.export(first, format=["nwb", "matlab"], out=tmp_path)
    exported = loadmat(tmp_path / "neurons.mat", simplify_cells=True)
    assert exported["names"][list(exported["ids"]).index(id)] == name
    with pytest.importorskip("pynwb").NWBHDF5IO(tmp_path / "neurons.nwb") as file:
        labels = file.read().processing["CalciumActivity"]["NeuronIDs"].to_dataframe()["labels"]
    assert labels[id] == name


def test_a_corrected_name_survives_naming_again(copy):
    by_id = pd.read_csv(copy / "id_names.csv")
    by_id.loc[0, "name"] = by_id["name"][1]
    by_id.to_csv(copy / "id_names.csv", index=False)
    assert 1 not in format_names(read_id_names(copy))
    again = cender.name(copy, neuropal=pd.read_csv(copy / "neuropal.csv"), out=copy, overwrite=True)
    assert list(again.id_names["name"] == by_id["name"][0]).count(True) == 1
    assert list(again.id_names.loc[0, ["name", "confidence"]]) == [by_id["name"][0], 1]


def test_a_name_corrected_in_the_image_reaches_its_identity(copy, tmp_path):
    nuclei = pd.read_csv(copy / "neuropal.csv")
    first, second = nuclei[nuclei["id"] >= 0]["confidence"].nlargest(2).index
    nuclei.loc[first, "name"] = name = nuclei["name"][second]
    nuclei.to_csv(copy / "neuropal.csv", index=False)
    cender.name(copy, neuropal=copy / "neuropal.csv", mirrored=False, out=tmp_path / "again")
    by_id = pd.read_csv(tmp_path / "again/id_names.csv", index_col="id")
    assert by_id["name"][nuclei["id"][first]] == name
    assert (tmp_path / "again/named_report.html").exists()


def test_names_are_refused_for_neurons_that_are_numbered_otherwise(first, tmp_path):
    neurons = pd.read_csv(first / "neurons.csv")
    renumbered = neurons.assign(id=neurons["id"].mask(neurons["id"] >= 0, neurons["id"] + 1))
    with pytest.raises(cender.CenderError, match="under other ids"):
        cender.export(renumbered, names=first, format="matlab", out=tmp_path)
    with pytest.raises(cender.CenderError, match="no such id"):
        cender.name(neurons, names=pd.DataFrame({"id": [9999], "name": ["AVAL"]}))


def test_without_the_recording_all_but_the_report_is_written(copy, tmp_path, caplog):
    (copy.parent / "worm.tif").write_bytes(b"")
    cender.name(copy, recording=copy.parent / "worm.tif", out=tmp_path / "out")
    assert "no report with names" in caplog.text
    assert (tmp_path / "out/named_traces.csv").exists()


def test_only_sure_names_are_shown_without_a_question_mark():
    names = ["AVAL", "AVAR", "RIS", "mine", "ALA"]
    guesses = ["AVAL", "AVAR", "RIS", "RID", "ALA"]
    table = {"id": range(5), "name": names, "confidence": [0.9, 0.89, 0.2, 0.1, None]}
    shown = format_names(read_id_names(pd.DataFrame(table | {"guess": guesses})))
    assert shown == {0: "AVAL", 1: "AVAR?", 3: "mine", 4: "ALA?"}
    with pytest.raises(cender.CenderError, match="names id 1 both A and B"):
        read_id_names(pd.DataFrame({"id": [1, 1], "name": ["A", "B"]}))
