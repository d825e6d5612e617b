"""A small recording, with results that have known mistakes, for the viewer to correct."""

import errno
import os
import shutil
from contextlib import chdir
from functools import cache

import numpy as np
import tifffile

import cender
from tests.helpers import VOXEL, blobs, small_animal

XYZ = ["x", "y", "z"]
# 20 and 90 are swapped in one volume, 50 is missed in the next, and the first has a false neuron.
SWAPPED, MISSED, FALSE_ONE = 3, 4, (31.0, 1.5, 4.5)
DOUBTS = {(SWAPPED, 20): 0.6, (SWAPPED, 90): 0.7, (1, 130): 0.55}


@cache
def truth():
    return small_animal()[1]


def place(t, id):
    return truth().query("t == @t and id == @id")[XYZ].to_numpy()[0]


@cache
def _made(folder):
    """Activity is constant, but three times higher in 90, so that the swap shows in a trace."""
    images = small_animal()[0]
    for t in range(len(images)):
        images[t, 1] += blobs(images.shape[2:], [place(t, 90)], 2000.0, offset=0.0)
    folder.mkdir()
    tifffile.imwrite(
        folder / "worm.tif",
        images.swapaxes(1, 2).astype(np.uint16),
        imagej=True,
        resolution=(1 / VOXEL.x, 1 / VOXEL.y),
        metadata={"axes": "TZCYX", "unit": "um", "spacing": VOXEL.z},
    )
    wrong = truth().query("not (t == @MISSED and id == 50)").copy()
    swapped = wrong["t"] == SWAPPED
    wrong.loc[swapped, "id"] = wrong.loc[swapped, "id"].replace({20: 90, 90: 20})
    wrong.loc[1000] = 0, -1, *FALSE_ONE
    with chdir(folder):  # so that the results name their recording by a relative path
        neurons = cender.run("worm.tif", neurons=wrong, out="first").neurons
    spots = zip(neurons["t"], neurons["id"], strict=True)
    sure = [DOUBTS.get(spot, 0.95) if spot[1] >= 0 else np.nan for spot in spots]
    neurons.assign(confidence=sure).to_csv(folder / "first/neurons.csv", index=False)
    return folder


def lab_folder(tmp_path_factory):
    """A folder of the test's own, with worm.tif and its results in `first`."""
    made = _made(tmp_path_factory.getbasetemp() / "mistaken")
    return shutil.copytree(made, tmp_path_factory.mktemp("lab") / "my wörm [1]")


def fill_disk(monkeypatch, folder):
    """Writing into the folder then fails as late as it can."""
    replace = os.replace

    def failing(source, target):
        if str(target).startswith(str(folder)):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
