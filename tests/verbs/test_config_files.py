"""config=, experiment=, interpolation and --cfg."""

from pathlib import Path

import pytest
import yaml

import cender
from cender import CenderError
from cender.cli.main import main
from cender.verbs._arguments import expand_arguments
from cender.verbs._catalogue import VERBS
from cender.verbs._config_files import EXPERIMENTS
from tests.helpers import small_animal


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def preview(capsys):
    def settings(verb, text, *words):
        Path("mine.yaml").write_text(text, "utf-8")
        capsys.readouterr()
        assert main([verb, "config=mine.yaml", *words, "--cfg", "job"]) == 0
        return yaml.safe_load(capsys.readouterr().out)

    return settings


def test_the_command_line_beats_the_file_which_beats_the_experiment(preview):
    text = "experiment: recognizer_nerve_80\nseed: 3\ntracker: {k: 9, d: 8, training.m2: 1e-1}"
    settings = preview("train", text, "tracker.d=12", "+trainer.max_epochs=2")
    tracker = settings["tracker"]
    assert (settings["seed"], settings["preset"], settings["trainer"]) == (
        3,
        "paper",
        {"max_epochs": 2},
    )
    assert (tracker["q"], tracker["k"], tracker["d"], tracker["training"]["m2"]) == (10, 9, 12, 0.1)
    assert sorted(path.name for path in Path().iterdir()) == ["mine.yaml"]


@pytest.mark.parametrize("verb", VERBS)
def test_what_a_verb_prints_is_a_config_for_it(preview, verb):
    printed = preview(verb, "")
    assert printed and preview(verb, yaml.safe_dump(printed)) == printed


def test_a_typed_experiment_beats_the_file(preview):
    assert preview("train", "tracker.q: 5", "experiment=recognizer_nerve_80")["tracker"]["q"] == 10


def test_one_file_serves_several_verbs_but_a_typed_setting_must_belong(preview):
    text = "model: null\ntrainer.max_epochs: 2\ntracker: {k: 9, fill: false, training.epochs: 1}"
    assert preview("train", text)["tracker"]["k"] == 9
    assert "tracker" not in preview("detect", text)
    assert preview("track", text, "tracker=cpd")["tracker"]["fill"] is False
    assert expand_arguments("track", {"config": "mine.yaml"}) == {
        "model": None,
        "tracker.fill": False,
    }
    with pytest.raises(CenderError, match="does not take trainer"):
        cender.track(small_animal()[1], config="mine.yaml", trainer={"max_epochs": 2})


def test_a_typed_method_or_null_replaces_the_files_section(preview):
    text = (
        "tracker: {name: cender, k: 9}\ncallbacks: {a: {_target_: a.A}, b: {_target_: b.B, c: 1}}"
    )
    assert preview("train", text, "tracker=cpd")["tracker"]["name"] == "cpd"
    assert preview("train", text, "tracker=cender")["tracker"]["k"] == 9
    assert preview("train", text, "~callbacks.b")["callbacks"] == {
        "a": {"_target_": "a.A"},
        "b": None,
    }
    assert "callbacks" not in preview("train", text, "callbacks=null")


def test_a_defaults_list_brings_choices_and_other_files(preview):
    Path("base.yaml").write_text("seed: 1\ntracker.k: 7")
    settings = preview("train", "defaults: [base, override /preset: paper, _self_]\nseed: 2")
    assert (settings["seed"], settings["tracker"]["k"], settings["tracker"]["q"]) == (2, 7, 20)


def test_a_defaults_list_finds_groups_in_folders_as_hydra_does(preview):
    for name, text in {
        "callbacks/early": "stop: {_target_: a.Stop}",
        "trainer/short": "_target_: pytorch_lightning.Trainer\nmax_epochs: 2",
        "extra/seeded": "# @package _global_\nseed: 7",
    }.items():
        Path(name).parent.mkdir()
        Path(f"{name}.yaml").write_text(text)
    settings = preview("train", "defaults: [callbacks: early, trainer/short, extra: seeded]")
    assert settings["callbacks"] == {"stop": {"_target_": "a.Stop"}}
    assert (settings["trainer"]["max_epochs"], settings["seed"]) == (2, 7)


def test_interpolation_sees_defaults_overrides_paths_and_the_environment(preview, monkeypatch):
    monkeypatch.setenv("LAB", "paper")
    text = (
        "preset: ${oc.env:LAB}\nout: ${input}-${seed}-${now:%Y}\n"
        "voxel_size: [0.3, '${evaluation.radius}', '${traces.radius}']"
    )
    settings = preview("train", text, "input=a b", "seed=5", "tracker.d=${tracker.width}")
    assert (settings["tracker"]["d"], settings["voxel_size"]) == (128, [0.3, 3, 2])
    assert settings["out"].startswith("a b-5-20")


@pytest.mark.parametrize("name", ["2024_05_17", "1.10", "no", "Zoé, (1)", "C:\\data\\a"])
def test_a_path_in_a_file_is_as_written(preview, name):
    assert preview("train", f"out: {name}")["out"] == name


@pytest.mark.parametrize("name", ["a${seed}", "a\\${seed}", "${"])
def test_a_typed_path_is_never_interpolated(name):
    Path("mine.yaml").write_text("labels: ${out}/labels")
    arguments = expand_arguments("train", {"out": name, "input": Path(name), "config": "mine.yaml"})
    assert (arguments["out"], arguments["input"]) == (name, Path(name))
    assert arguments["labels"] == f"{name}/labels"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_with_an_empty_section_is_read(encoding):
    Path("mine.yaml").write_text(
        "# µm\nseed: 3\nhead:\n  # gap: 3\ntracker:\n", encoding, newline="\r\n"
    )
    assert expand_arguments("train", {"config": "mine.yaml"}) == {"seed": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sede: 3", "did you mean seed"),
        ("seed: 1\nseed: 2", "duplicate key seed"),
        ("seed=3", "needs lines of `key: value`"),
        ("seed: [", "not valid YAML"),
        ("seed: ${sede}", "cannot be resolved.*sede"),
        ("seed: ${seed}", "cannot be resolved"),
        ("seed: ???", "leaves seed open"),
        ("defaults: [mine]", "includes itself"),
        ("defaults: [other]", "other.yaml is no config"),
        ("experiment: best", "use one of detector_c1"),
        ("callbacks: {stop: {patience: 3}}", "callbacks.* needs _target_"),
        ("tracker: {network: {width: 3}}", "^tracker.network=.* needs _target_"),
        ("loss: {scale: 3}", "^loss=.* needs _target_"),
        ("trainer: 3", "trainer=3 is not valid"),
        ("", "needs out=, which the config lacks too"),
    ],
)
def test_a_faulty_file_is_named(text, message):
    Path("mine.yaml").write_text(text + "\nout: model" * bool(text) * (":" in text))
    with pytest.raises(CenderError, match=message):
        cender.train(small_animal()[1], config="mine.yaml")
    assert not Path("model").exists()


@pytest.mark.parametrize("name", sorted(file.stem for file in EXPERIMENTS.iterdir()))
def test_an_experiment_trains_one_part_as_published_and_validates_on_20_volumes(preview, name):
    settings = preview("train", "", f"experiment={name}")
    training, is_detector = settings["training"], name.startswith("detector")
    assert round(training["volumes"] * training["validation"]) == 20
    assert training["volumes"] - 20 == (30 if is_detector else int(name.rpartition("_")[2]))
    assert (training["detector"], training["recognizer"]) == (is_detector, not is_detector)
    assert settings["detector"]["network"] == settings["tracker"]["network"] == "paper"
