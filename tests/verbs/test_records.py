"""config=FOLDER repeats the command that wrote the folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import cender
from cender import CenderError
from cender.cli.main import main
from cender.cli.preview import check_arguments
from cender.verbs._arguments import expand_arguments
from tests.helpers import contents, small_animal, tables_in

BRIEF = ["tracker.assignment=probability", "tracker.width=16", "tracker.training.copies=4"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_record_of_a_training_and_of_a_run_repeats_it_from_another_folder(tiny, monkeypatch):
    small_animal()[1].to_csv("points.csv", index=False)
    words = "seed=4", "trainer.max_epochs=3", "tracker.k=5", *BRIEF
    assert main(["train", "input=points.csv", "out=model", *words]) == 0
    assert main(["run", f"input={tiny}", "model=model", "traces.radius=1.5", "out=results"]) == 0
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["train", "config=../model", "out=model"]) == 0
    assert contents(Path("model/logs")) == contents(Path("../model/logs"))
    assert Path("model/recognizer.pt").read_bytes() == Path("../model/recognizer.pt").read_bytes()
    Path("model").rename("again")
    cender.run(config="../results/results.yaml", out="results")
    assert tables_in(Path("results")) == tables_in(Path("../results"))


@pytest.mark.parametrize("version", ["1", "2"])
def test_an_earlier_releases_model_is_a_config(version):
    model = Path(__file__).parents[1] / "formats" / version / "model"
    recorded = yaml.safe_load((model / "model.yaml").read_text())["config"]
    arguments = expand_arguments("train", {"config": model, "input": "a.csv", "labels": None})
    assert arguments["tracker.width"] == recorded["tracker"]["width"]
    assert main(["train", f"config={model}", "input=a.csv", "labels=null", "--cfg", "job"]) == 0


@pytest.mark.parametrize(
    "command",
    [
        "simulate volumes=1 seed=3 voxel_size=[2,2,3]",
        "detect input=TINY detector=hessian",
        "track input=RESULTS tracker=cpd tracker.anchors=false",
        "extract input=TINY neurons=RESULTS traces.radius=1",
        "evaluate input=RESULTS labels=labels.csv evaluation.radius=0.05",
        "export input=RESULTS format=[matlab,cender] names=names.csv",
    ],
)
def test_each_verbs_record_repeats_it(command, tiny, unbroken):
    small_animal()[1].to_csv("labels.csv", index=False)
    Path("names.csv").write_text("id,name\n0,AVAL\n")
    verb, *words = command.replace("TINY", str(tiny)).replace("RESULTS", str(unbroken)).split()
    assert main([verb, *words, "out=first"]) == main([verb, "config=first", "out=again"]) == 0
    first, again = (
        {
            name: data[128:] if name.suffix == ".mat" else data
            for name, data in contents(Path(folder)).items()
            if name.suffix != ".yaml"
        }
        for folder in ("first", "again")
    )  # a MATLAB file starts with the time
    assert first and first == again


@pytest.mark.slow
def test_a_naming_is_repeated_with_its_own_atlas():
    head = pd.DataFrame(
        np.random.default_rng(0).normal(0, [25, 8, 5], (40, 3)), columns=list("xyz")
    )
    named = head.assign(name=[f"N{i}" for i in range(40)])
    pd.concat(named.assign(animal=a, x=named["x"] + a / 9) for a in range(3)).to_csv(
        "a.csv", index=False
    )
    head.to_csv("head.csv", index=False)
    cender.name("head.csv", atlas=cender.atlas("a.csv", out="atlas"), out="first")
    assert set(cender.name(config="first").names["name"]) <= {*named["name"], ""}
    manifest = yaml.safe_load(Path("first/results.yaml").read_text())
    del manifest["paths"]  # as in release 0.6.0
    Path("first/results.yaml").write_text(yaml.safe_dump(manifest))
    with pytest.raises(CenderError, match="give atlas="):
        cender.name(config="first")


@pytest.fixture
def results(tiny):
    shutil.copy(tiny, "worm.tif")
    cender.run(
        "worm.tif", out="results", overwrite=True, traces={"radius": 1}, reading={"volumes": 2}
    )
    return Path("results").resolve()


def test_a_record_does_not_bring_leave_to_overwrite(results):
    with pytest.raises(CenderError, match="overwrite=true"):
        cender.run(config=results, out=results, traces={"radius": 3})


def test_a_recorded_path_that_may_be_either_of_two_files_must_be_typed(results, monkeypatch):
    Path("day2").mkdir()
    shutil.copy("worm.tif", "day2")
    monkeypatch.chdir("day2")
    with pytest.raises(CenderError, match=r"may be .* or .*; give input="):
        expand_arguments("run", {"config": results})
    assert expand_arguments("run", {"config": results, "input": "worm.tif"})["traces.radius"] == 1


def test_a_typed_preset_brings_its_defaults_under_the_records_changes(results):
    config = check_arguments("run", {"config": results, "preset": "paper"})[1].config
    assert (config.detector.name, config.traces.method, config.traces.radius) == (
        "multifield",
        "mean",
        1,
    )
    assert (
        check_arguments("run", {"config": results, "head.dilation": 5})[1].config.head.method
        == "blob"
    )


def test_a_paper_model_from_before_the_feature_scaler_is_repeated_without_it():
    model = Path(__file__).parents[1] / "formats/paper-2/model"
    tracker = check_arguments("train", {"config": model})[1].config.tracker
    assert (tracker.network, tracker.scale_features, tracker.density_layout) == (
        "paper",
        False,
        "paper",
    )
