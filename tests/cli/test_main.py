import json
import os
import re
import shlex
import shutil
import signal
import sys

import pytest
import yaml

from cender.cli.arguments import parse_settings, split_paths
from cender.cli.main import main
from cender.verbs._catalogue import VERBS

AWKWARD = "wörm [3], {a}=b ${c} (1)'s"


@pytest.mark.parametrize("verb", VERBS)
def test_help_has_an_example_that_parses(verb, capsys):
    assert main([verb, "--help"]) == 0
    example = re.search(rf"Example: cender {verb} (.*)", capsys.readouterr().out)[1]
    paths, rest = split_paths(verb, shlex.split(example))
    assert len(paths) + len(parse_settings(rest)) == example.count("=")


def test_help_lists_the_settings_of_the_detector_asked_for(capsys):
    assert main(["detect", "detector=curvature", "--help"]) == 0
    assert "min_concave" in capsys.readouterr().out


@pytest.mark.slow
def test_a_sweep_can_vary_the_settings_of_any_detector(recording, tmp_path):
    small = ["head.region=[70,70,85,85]", f"input={recording}", f"out={tmp_path}"]
    assert main(["detect", "-m", "detector.max_overlap=0.2,0.4", *small]) == 0
    used = yaml.safe_load((tmp_path / "1/results.yaml").read_text())["config"]["detector"]
    assert (used["name"], used["max_overlap"]) == ("multifield", 0.4)


@pytest.mark.slow
def test_the_demo_writes_a_recording_results_and_scores(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "volumes=3"]) == 0
    scores = json.loads((tmp_path / "cender-demo/scores.json").read_text())
    assert scores["f1_3d"] > 0.9
    assert f"{scores['f1_3d']:.4f}" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["cender-demo"]
    assert (tmp_path / "cender-demo/simulated/recording.tif").exists()


@pytest.mark.slow
def test_paths_need_no_quoting(results, tmp_path):
    source = shutil.copy(results / "neurons.csv", tmp_path / f"{AWKWARD}.csv")
    assert main(["track", f"input={source}", f"out={tmp_path / AWKWARD}"]) == 0
    assert (tmp_path / AWKWARD / "neurons.csv").exists()


def test_several_recordings_can_be_listed_or_repeated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in (["input=[a.tif, b.tif]"], ["input=a.tif", "input=b.tif"]):
        assert split_paths("run", [*words, "out=r"])[0]["input"] == ["a.tif", "b.tif"]
    assert split_paths("run", ['input=["a,1.tif", b]', "out=r"])[0]["input"] == ["a,1.tif", "b"]
    (tmp_path / "[a,b]").touch()
    assert split_paths("run", ["input=[a,b]", "out=r"])[0]["input"] == "[a,b]"


@pytest.mark.slow
def test_a_sweep_gives_each_job_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["simulate", "-m", "seed=3,4", "volumes=1", "voxel_size=[1,1,3]", f"out={AWKWARD}"]
    before = list(sys.argv), dict(os.environ)
    assert main(words) == 0
    assert (sys.argv, dict(os.environ)) == before
    made = [yaml.safe_load((tmp_path / AWKWARD / job / "results.yaml").read_text()) for job in "01"]
    assert [job["config"]["seed"] for job in made] == [3, 4]
    assert [path.name for path in tmp_path.iterdir()] == [AWKWARD]


def test_info_says_where_each_fact_came_from(recording, capsys):
    assert main(["info", f"input={recording}", "voxel_size=[0.2,0.2,1]"]) == 0
    printed = capsys.readouterr().out
    assert "TZCYX, from ImageJ metadata" in printed
    assert "T=8, C=2, Z=18, Y=341, X=341" in printed
    assert "(0.2, 0.2, 1.0) µm (x, y, z), from your setting" in printed


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fly", "no command 'fly'"),
        ("run out=OUT", "run needs input="),
        ("run TIFF out=OUT", "is not key=value"),
        ("run input=lost.tif out=OUT", "lost.tif does not exist"),
        ("run input=LABELS out=OUT", "no TIFF"),
        ("detect input=TIFF out=OUT labels=LABELS", "detect does not take labels="),
        ("run input=TIFF out=OUT volumes=3", "run does not take volumes="),
        ("run input=TIFF out=OUT sed=1", "did you mean seed"),
        ("run input=TIFF out=OUT seed=1,2", "add -m"),
        ("run input=TIFF out=OUT voxel_size=[1,", "cannot be read"),
        ("run input=TIFF out=OUT channels.activity=2", "has 2 channel(s)"),
        ("run input=TIFF out=OUT channels.reference=1", "are both 1"),
        ("run input=TIFF out=OUT device=tpu", "device=tpu is unknown"),
        ("run input=TIFF out=OUT model=nowhere", "has no model.yaml"),
        ("run input=TIFF out=OUT detector=best", "detector=best is unknown"),
        ("run input=TIFF out=OUT head.region=[400,0,500,50]", "in µm, not pixels"),
        ("run input=TIFF out=OUT head.region=[9,0,5,50]", "x1 above x0"),
        ("train input=TIFF labels=LABELS out=OUT detector=hessian", "nothing to learn"),
        ("track input=TIFF out=OUT", "not a text file"),
        ("track input=LABELS out=OUT tracker.ids_from=model", "needs a model="),
        ("train input=TIFF out=OUT", "needs labels="),
        ("train input=LABELS out=OUT training.volumes=30", "only 8 are labelled"),
        ("train -m input=LABELS out=OUT sed=1,2", "did you mean seed"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(recording, tmp_path, capsys, command, message):
    paths = {"TIFF": recording, "LABELS": recording.with_name("labels.csv"), "OUT": tmp_path / "o"}
    words = [
        re.sub("|".join(paths), lambda key: str(paths[key[0]]), word) for word in command.split()
    ]
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_run_cleanly(recording, tmp_path, monkeypatch, capsys, number):
    monkeypatch.setattr(
        "cender.detection.base.detect_volume", lambda *_: signal.raise_signal(number)
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    assert main(["run", f"input={recording}", f"out={tmp_path / 'o'}"]) == 130
    assert re.fullmatch(r"cender: Using .*\ncender: stopped\n", capsys.readouterr().err)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("nwb.experimenter", "Curie, Zoé", "Curie, Zoé"),
        ("nwb.subject_id", "2024_05_17", "2024_05_17"),
        ("nwb.description", "'on agar (20 °C)'", "on agar (20 °C)"),
        ("nwb.strain", "null", None),
        ("reading.dataset", "Series 1 (red)", "Series 1 (red)"),
        ("reading.channel_files", "[rot, grün]", ["rot", "grün"]),
    ],
)
def test_names_and_descriptions_are_taken_as_typed(key, text, value):
    assert parse_settings([f"{key}={text}"]) == {key: value}
