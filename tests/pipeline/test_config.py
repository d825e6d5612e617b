import pytest
from hydra import compose, initialize_config_dir

from cender import CenderError
from cender.pipeline.config import load_config


def test_nested_and_dotted_settings_agree_and_beat_the_preset():
    nested = load_config({"preset": "paper", "tracker": {"training": {"m2": 0.3}, "k": 9}})
    assert nested == load_config({"tracker.training.m2": 0.3, "tracker.k": 9, "preset": "paper"})
    assert (nested.tracker.k, nested.tracker.q, nested.tracker.training.m2) == (9, 20, 0.3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"voxelsize": 1}, "did you mean voxel_size"),
        ({"epochs": 1}, "did you mean detector.training.epochs"),
        ({"voxel_size": [0.3, 1.5]}, "voxel_size=.* takes a list"),
        ({"voxel_size": [0.3, 0, 1]}, "voxel_size=.* greater than 0"),
        ({"detector.anchors": [7, 11]}, "sides are in µm"),
        ({"detector.threshold": float("nan")}, "detector.threshold"),
        ({"preset": "best"}, "use default or paper"),
        ({"preset": "paper", "tracker.training.copies": 5}, "tracker.frame"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(CenderError, match=message):
        load_config(settings)


def test_a_callers_own_hydra_state_survives(tmp_path):
    (tmp_path / "mine.yaml").write_text("colour: red")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert load_config({"seed": 4}).seed == 4
        assert compose("mine").colour == "red"
