import doctest
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import cender
from cender.core.methods import default_method, find_methods
from cender.core.paths import CHECKPOINTS, CONF
from cender.detection.base import Detector
from cender.tracking.base import Tracker

IMPORTS = """
from typing import Literal
import numpy as np
from cender.core.methods import MethodSettings, TrackerSettings
"""


def test_each_method_is_found_and_has_a_file_of_defaults():
    assert set(find_methods("detector")) == {
        "dense",
        "multifield",
        "curvature",
        "hessian",
        "custom",
    }
    assert set(find_methods("tracker")) == {"cender", "nerve", "cpd", "mixture", "chain", "custom"}
    assert (default_method("detector"), default_method("tracker")) == ("dense", "cender")
    for group in ("detector", "tracker"):
        for name, settings in find_methods(group).items():
            settings(**yaml.safe_load((CONF / group / f"{name}.yaml").read_text("utf-8")))


def add_method(package, protocol, name, base):
    """The example in the protocol's docstring, as a package of its own."""
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "code.py").write_text(
        f"{IMPORTS}from cender import nn\n{doctest.script_from_examples(protocol.__doc__)}\n"
        f"class Built({name}):\n    def __init__(self, settings): self.settings = settings\n"
    )
    (package / "settings.py").write_text(
        f"{IMPORTS}class Mine({base}):\n"
        f"    implementation = 'cender.{package.parent.name}.mine.code:Built'\n"
        "    name: Literal['mine']\n"
    )


@pytest.mark.slow
def test_a_new_detector_or_tracker_is_one_package_and_one_yaml_file(tiny, tmp_path):
    shutil.copytree(Path(cender.__file__).parent, tmp_path / "cender")
    shutil.copytree(CONF, tmp_path / "conf")
    shutil.copytree(CHECKPOINTS, tmp_path / "checkpoints")
    add_method(tmp_path / "cender/detection/mine", Detector, "BrightestVoxel", "MethodSettings")
    add_method(tmp_path / "cender/tracking/mine", Tracker, "LeftToRight", "TrackerSettings")
    (tmp_path / "conf/detector/mine.yaml").write_text("name: mine")
    common = {"anchors": True, "min_confidence": 0, "fill": False, "suggestions": 0}
    (tmp_path / "conf/tracker/mine.yaml").write_text(yaml.dump({"name": "mine", **common}))

    words = "run", f"input={tiny}", "detector=mine", "tracker=mine", "out=results"
    done = subprocess.run(
        [sys.executable, "-m", "cender", *words, "head.region=[0,0,99,99]"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    neurons = pd.read_csv(tmp_path / "results/neurons.csv")
    assert neurons[["t", "id", "confidence"]].values.tolist() == [[t, 0, 0.5] for t in range(6)]
    assert pd.read_csv(tmp_path / "results/traces.csv")["0"].notna().all()
