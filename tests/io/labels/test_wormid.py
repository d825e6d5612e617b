"""WormID's NWB files, which hold a recording and a NeuroPAL image of the same animal."""

import h5py
import numpy as np
import pytest

from cender import CenderError
from cender.inputs.atlas import load_nuclei

SEGMENTATION = "processing/CalciumActivity/CalciumSeriesSegmentation"
VOXEL = [("x", "u4"), ("y", "u4"), ("z", "u4"), ("weight", "f4")]
SHAPE, NEUROPAL_SHAPE = (2, 1, 5, 20, 30), (1, 4, 6, 20, 30)
NAMES = ["AVAL", "", "RIMR"]


def add_table(file, name, x):
    table = file.create_group(name)
    table["id"], table["voxel_mask_index"] = [0, 1, 2], [1, 2, 3]
    table["voxel_mask"] = np.array([(x, 4 * row, 1, 1) for row in range(3)], VOXEL)
    table["ID_labels"], table["ID_labels_index"] = list("AVALnanRIMR"), np.uint8([4, 7, 11])
    table["imaging_plane/grid_spacing"] = [0.5, 0.25, 2]
    table["imaging_plane/grid_spacing"].attrs["unit"] = "micrometers"


@pytest.fixture
def wormid(tmp_path):
    """Writes a file whose NeuroPAL nuclei are at x = 10 µm, and its recording's at 2 and 3 µm."""

    def write(layout):
        with h5py.File(tmp_path / "a.nwb", "w") as file:
            file.create_dataset("acquisition/NeuroPALImageRaw/data", NEUROPAL_SHAPE[:0:-1], "u2")
            add_table(file, "processing/NeuroPAL/NeuroPALSegmentation/NeuroPALNeurons", 20)
            if layout != "neuropal":
                file.create_group("acquisition/CalciumImageSeries")
            if layout == "tables":
                for t in range(2):
                    add_table(file, f"{SEGMENTATION}/Seg_tpoint_{t}", 4 + 2 * t)
            elif layout == "aligned":
                add_table(file, f"{SEGMENTATION}/Aligned_neuron_coordinates", 4)
            elif layout == "series":
                masks = np.zeros((2, 30, 20, 5), "u2")
                masks[0, 4, ::4, 1][:3] = masks[1, 6, ::4, 1][:3] = 1, 2, 3
                file[f"{SEGMENTATION}/data"] = masks
                file["processing/CalciumActivity/NeuronIDs/labels"] = ["AVAL", "unknown", "RIMR"]
        return tmp_path / "a.nwb"

    return write


@pytest.mark.parametrize("shape", [SHAPE, None])
@pytest.mark.parametrize("layout", ["tables", "series"])
def test_a_recording_gets_its_own_neurons_and_their_names(load, wormid, layout, shape):
    neurons = load(wormid(layout), shape=shape).neurons
    expected = [[t, id, 2 + t, id, 2] for t in range(2) for id in range(3)]
    assert neurons[["t", "id", "x", "y", "z"]].to_numpy().tolist() == expected
    assert neurons["name"].tolist() == NAMES * 2


@pytest.mark.parametrize(
    ("layout", "shape", "message"),
    [
        ("aligned", SHAPE, "no stated volume"),
        ("aligned", None, "no stated volume"),
        ("unsegmented", None, "NeuroPAL image lie elsewhere"),
        ("neuropal", SHAPE, "NeuroPAL image lie elsewhere"),
        ("series", (2, 1, 5, 30, 20), "made for"),
    ],
)
def test_neurons_of_no_known_volume_are_refused(load, wormid, layout, shape, message):
    with pytest.raises(CenderError, match=message):
        load(wormid(layout), shape=shape)


@pytest.mark.parametrize("layout", ["aligned", "series", "unsegmented", "neuropal"])
def test_naming_takes_the_neuropal_table(wormid, config, layout):
    nuclei = load_nuclei(wormid(layout), config).tables.neurons
    assert (nuclei["x"].tolist(), nuclei["name"].tolist()) == ([10] * 3, NAMES)


@pytest.mark.parametrize(("layout", "shape"), [("tables", NEUROPAL_SHAPE), ("neuropal", None)])
def test_the_neuropal_image_gets_its_own_table(load, wormid, layout, shape):
    assert load(wormid(layout), shape=shape).neurons["x"].tolist() == [10] * 3


def test_files_written_with_the_owners_library(load, data, config):
    folder = data / "more-formats/wormid"
    settings = {"voxel_size": (0.3, 0.3, 1.5), "shape": (3, 1, 18, 80, 100)}
    tables = load(folder / "tables.nwb", **settings).neurons
    assert (len(tables), tables["name"].nunique(), tables["name"][0]) == (60, 20, "RMFL")
    series = load(folder / "like_000692.nwb", voxel_size=None).neurons
    columns = ["t", "id", "x", "y", "z"]
    np.testing.assert_allclose(series[columns], tables[columns], atol=0.3)
    with pytest.raises(CenderError, match="Aligned_neuron_coordinates"):
        load(folder / "like_000776.nwb", **settings)
    named = load_nuclei(folder / "like_000776.nwb", config).tables.neurons
    assert named["name"].tolist() == tables["name"][:20].tolist()
