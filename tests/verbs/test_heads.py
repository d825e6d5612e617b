import json

import numpy as np
import pandas as pd
import pytest

import cender
from cender import CenderError
from cender.cli.main import main
from tests.helpers import VOXEL, small_animal

PAPER = {"preset": "paper", "tracker": {"k": 4, "q": 2, "width": 32, "training": {"epochs": 100}}}


def write_heads(folder, volumes, heading=1, leave_out=None):
    points = {
        "mass_of_center": [50, 20],
        "anterior_y": [50 + 30 * heading, 20],
        "posterior_y": [50 - 30 * heading, 20],
        "ventral_x": [53, 20 + 9 * heading],
        "dorsal_x": [50, 20 - 9 * heading],
    }
    shapes = [{"label": k, "points": [v]} for k, v in points.items() if k != leave_out]
    shapes.append({"label": "head", "points": [[0, 0], [109, 0], [109, 49]]})
    folder.mkdir()
    for t in volumes:
        content = {"shapes": shapes, "imageHeight": 50, "imageWidth": 110}
        (folder / f"{t:03d}.json").write_text(json.dumps(content))
    return folder


@pytest.mark.slow
def test_corrections_steer_training_and_tracking(tmp_path, monkeypatch):
    images, labels = small_animal()
    heads = write_heads(tmp_path / "right", range(6))
    monkeypatch.delattr("cender.datamodules.find_head_axes")
    given = {"voxel_size": VOXEL, "table": {"heads": heads}}
    model = cender.train(
        images, labels=labels, out=tmp_path / "m", training={"detector": False}, **PAPER, **given
    )

    def accuracy(**settings):
        tracked = cender.track(labels.drop(columns="id"), model=model, **settings)
        return np.mean(tracked.neurons["id"] == labels["id"])

    assert accuracy(**given) > 0.97
    turned = write_heads(tmp_path / "turned", range(6), heading=-1)
    assert accuracy(voxel_size=VOXEL, table={"heads": turned}) < 0.2


def test_only_corrected_volumes_change_and_the_path_is_taken_as_typed(tmp_path, capsys):
    heads = write_heads(tmp_path / "ImgStk001_dk001_{w6_Dt210514", [1])
    stored = "tests/formats/2/results"
    assert main(["track", f"input={stored}", f"table.heads={heads}", f"out={tmp_path}/t"]) == 0
    before, after = (pd.read_csv(f"{folder}/axes.csv") for folder in (stored, tmp_path / "t"))
    assert after.iloc[1].tolist() == [1, 15, 6, 1, 0, 0, 1]
    assert after.drop(1).equals(before.drop(1))
    assert "does not affect ids" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("volumes", "leave_out", "message"),
    [([0], "dorsal_x", "one point labelled dorsal_x"), ([], None, "no 000"), ([9], None, "t=0")],
)
def test_bad_corrections_are_refused(tmp_path, volumes, leave_out, message):
    heads = write_heads(tmp_path / "heads", volumes, leave_out=leave_out)
    with pytest.raises(CenderError, match=message):
        cender.track(small_animal()[1], voxel_size=VOXEL, table={"heads": heads})
