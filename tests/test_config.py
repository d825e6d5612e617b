import pytest
from hydra import compose, initialize_config_dir

from cender import CenderError
from cender.config import load_config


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
        ({"detector": "hessian", "detector.width": 4}, "of detector=multifield, not of hessian"),
        ({"detector": "hessian", "detector.name": "dense"}, "differ"),
        ({"detector": "curvature", "detector.fit.sigma": [1]}, r"^detector.fit.sigma=.* a list"),
        ({"preset": "best"}, "use default or paper"),
        ({"preset": "paper", "tracker.training.copies": 5}, "tracker.frame"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(CenderError, match=message):
        load_config(settings)


@pytest.mark.parametrize(
    ("settings", "models", "name", "network"),
    [
        ({}, {}, "dense", None),
        ({"detector": {"threshold": 0.6, "training": {"epochs": 2}}}, {}, "dense", None),
        ({"detector": {"name": "hessian", "min_width": 2}}, {}, "hessian", None),
        ({"detector.peaks.level": 4}, {}, "multifield", "compact"),
        ({"merge.split": False}, {}, "multifield", "compact"),
        ({"preset": "paper"}, {}, "multifield", "paper"),
        ({"preset": "paper", "detector": "multifield"}, {}, "multifield", "paper"),
        ({"preset": "paper", "detector": "curvature"}, {}, "curvature", None),
        ({}, {"detector": "multifield"}, "multifield", "compact"),
        ({"detector": "curvature"}, {"detector": "multifield"}, "curvature", None),
    ],
)
def test_the_detector_is_the_users_or_the_models_or_the_one_that_has_the_settings(
    settings, models, name, network
):
    detector = load_config(settings, models).detector
    assert (detector.name, getattr(detector, "network", None)) == (name, network)


def test_a_callers_own_hydra_state_survives(tmp_path):
    (tmp_path / "mine.yaml").write_text("colour: red")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert load_config({"seed": 4}).seed == 4
        assert compose("mine").colour == "red"
