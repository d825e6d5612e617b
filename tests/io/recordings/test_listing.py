import h5py
import numpy as np
import pytest
import scipy.io

from cender.inputs.recording import is_recording


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


@pytest.mark.parametrize(
    ("names", "source", "expected"),
    [
        (["a.TIF"], "a.TIF", True),
        (["a.csv"], "a.csv", False),
        (["a.npy"], "*.npy", False),
        (["v1.tif", "v2.tif"], ".", True),
        (["v1.tif", "v2.tif"], "v*.tif", True),
        (["v1.tif", "v2.tif", "results.yaml"], ".", True),
        (["recording.tif", "labels.csv"], ".", False),
        (["neurons.csv", "results.yaml", "export/labels.tif"], ".", False),
        (["a.zarr/zarr.json"], "a.zarr", True),
        (["a/v1.tif", "b/v1.tif"], ".", True),
        ([".v1.tif", "._v2.tif", "notes.txt"], ".", False),
        ([], "lost.tif", True),
        ([], "lost.csv", False),
    ],
)
def test_recordings_are_told_from_tables_by_name(tmp_path, names, source, expected):
    touch(tmp_path, *names)
    assert is_recording(tmp_path / source) == expected


def test_containers_are_told_by_their_contents(tmp_path):
    volume = np.ones((2, 3, 4))
    scipy.io.savemat(tmp_path / "stack.mat", {"ImgStk": volume})
    scipy.io.savemat(tmp_path / "labels.mat", {"neuron_boxes": np.zeros((2, 3), object)})
    for name, key in {"frames.h5": "0/frame", "points.h5": "pointdat"}.items():
        with h5py.File(tmp_path / name, "w") as file:
            file[key] = volume
    found = {path.name for path in tmp_path.iterdir() if is_recording(path)}
    assert found == {"stack.mat", "frames.h5"}


def test_real_files_are_told_apart(data):
    tables = {path.name for path in (data / "formats").iterdir() if not is_recording(path)}
    assert tables == {"zephir", "fdnc_real_1.npy"}
