"""A network disk without locks, on which `flock` fails."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import pytest

import cender
from cender import CenderError
from cender.cli.gpus import _is_held
from cender.editing.labels_file import LabelsFile
from cender.execution.worker import claim_gpu
from cender.inputs.table import load_neurons
from cender.store.folders import claim_folder

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def no_locks(request, monkeypatch):
    def flock(*_):
        code = getattr(errno, request.param)
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_folder_is_still_written_by_one_command_at_a_time(tmp_path):
    with claim_folder(tmp_path):
        with pytest.raises(CenderError, match="Another cender") as refusal, claim_folder(tmp_path):
            pass
        assert f"delete {tmp_path / '.lock'}" in str(refusal.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("no_locks", ["ENOLCK"], indirect=True)
def test_a_killed_commands_lock_is_cleared(tmp_path):
    program = "import filelock, os; (held := filelock.SoftFileLock('.lock')).acquire(); os._exit(0)"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert (tmp_path / ".lock").exists()
    with claim_folder(tmp_path):
        pass


def test_labels_are_saved(tmp_path):
    LabelsFile(tmp_path / "labels.csv").save({})
    assert [file.name for file in tmp_path.iterdir()] == ["labels.csv"]


@pytest.mark.parametrize("no_locks", ["ENOLCK"], indirect=True)
def test_workers_spread_over_the_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (first, lock), (second, _) = claim_gpu(2), claim_gpu(2)
    assert (first, second) == (0, 1) and _is_held(Path(lock.lock_file))


@pytest.mark.parametrize("no_locks", ["ENOLCK"], indirect=True)
def test_hdf5_is_written_and_read_without_its_own_lock(tmp_path, monkeypatch, config):
    pytest.importorskip("pynwb")
    opened, original = [], h5py.File.__init__

    def spy(self, name, *arguments, locking=None, **keywords):
        opened.extend([locking] if isinstance(name, str | Path) else [])
        original(self, name, *arguments, locking=locking, **keywords)

    monkeypatch.setattr(h5py.File, "__init__", spy)
    results = shutil.copytree(Path(__file__).parents[1] / "formats/2/results", tmp_path / "results")
    cender.export(results, out=results, format=["nwb", "zephir"])
    for name in ("neurons.nwb", "annotations.h5"):
        assert len(load_neurons(results / name, config).neurons) == 84
    assert set(opened) == {False}
