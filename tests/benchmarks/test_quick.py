"""Every part in quick mode, into one folder so that they share their trials."""

import os

import pytest

import cender
from cender.benchmarks.catalogue import select_parts
from cender.benchmarks.store import TableStore
from tests.helpers import expect_shortfall

pytestmark = pytest.mark.slow

# For each part: the start of a row's text cells, joined by "; ", and what that row must reach.
# Several matching rows are averaged. Each bound is a little worse than what quick mode gets.
# Rows that quick training leaves near chance have none.
BOUNDS = {
    "table-2": {
        "`multifield`, anchor 9; simulated": "f1_2d > 0.63 and f1_3d > 0.46",
        "`dense`; simulated": "f1_2d > 0.85 and f1_3d > 0.86 and recall_3d > 0.97",
    },
    "table-4": {
        "C1; default": "top1 > 0.97",
        "NeRVE; default; 130": "top1 > 0.88",
        "NeRVE; default; no labels": "top1 > 0.86",
        "C2 and C3; default": "top1 > 0.97",
        "C2 and C3; `preset=paper`, by template": "top1 > 0.18",
    },
    "table-5": {
        "WormID; `name`, positions alone": "top1 > 0.31",
        "WormID; `name`, with colours": "top1 > 0.7",
    },
    "table-s2": {"regions; centres; C2 and C3": "top1 > 0.12"},
    "figure-8": {
        "A; simulated": "0.95 < z < 1.05",  # the class vectors are nearly orthogonal
        "C; default": "y > 0.97",
        "D; default": "y > 0.97",
        "E; default": "y > 0.88",
        "F; default": "y > 0.88",
    },
    "figure-9": {"A; C2 and C3; simulated": "y > 0.18", "B; C1 → C3": "y > 0.2"},
    "headline": {
        "real, all detections": "accuracy > 0.86 and last_400 > 0.86 and calibration_error < 0.1",
        "real, labelled only": "accuracy > 0.96",
        "simulated": "accuracy > 0.97 and poor_volumes == 0",
    },
    "curve": {"": "accuracy > 0.86 and paper > 0.46"},
    "ingredients": {"straightening": "0.12 < accuracy < 0.3"},
    "corrections": {"": "4 <= corrections <= 12 and others_before > 0.9 and others_after > 0.88"},
    "speed": {"`track`": "accuracy > 0.88", "coherent point drift": "accuracy > 0.84"},
    "length": {"": "38 <= identities <= 42"},
    "trackers-real": {
        "`cender`": "accuracy > 0.86 and calibration_error < 0.1",
        "`cpd`": "accuracy > 0.87 and calibration_error < 0.11",
        "`nerve`": "accuracy > 0.88 and calibration_error < 0.06",
    },
    "trackers-simulated": {
        "`cender`": "accuracy > 0.97",
        "`cpd`": "accuracy > 0.95",
        "`nerve`": "accuracy > 0.97",
    },
    "second-worm": {"`cender`": "agreement > 0.68", "`cpd`": "agreement > 0.85"},
    "acquisition-faults": {
        # One fly-back plane shows no nuclei, and so is not among those that the cure drops.
        "real: the restrained head": "false_alarms == 0 and named == 1 and cured > 0.8",
        "real: the other images": "false_alarms == 0 and trials == 5",
    },
    "mixture": {"": "neurons == 30 and found > 0.95 and kept > 0.95"},
    "chain": {"": "kept > 0.9 and trace_correlation > 0.68 and curvature_correlation > 0.97"},
    "chain-as-published": {"": "kept > 0.9 and curvature_correlation > 0.97"},
    "reversals": {"a movie's centrelines": "f1_frames > 0.85 and velocity > 0.9"},
    "ethogram": {"": "forward == 1 and agreement == 1"},
    "tuned-neurons": {
        "its own; all": "significant >= 0.1",
        "another animal's; all": "significant <= 0.01 and pearson > 0.4",
    },
    "fret": {
        "not corrected": "gain < 0.95",
        "given": "trace_correlation > 0.8",
        "estimated": "0.18 < share < 0.22",
    },
    "restrained-head": {
        "all volumes; `follow=false`": "30 <= nuclei <= 38 and followed > 0.82 and present > 0.87",
        "all volumes; the default": "followed > 0.94 and present > 0.97 and variation < 0.04",
    },
    "bent-head": {
        "`follow=false`": "followed > 0.7 and present > 0.8 and jumping < 0.03",
        "the default": "followed > 0.94 and present > 0.97 and jumping < 0.007 and empty <= 1",
    },
    "clicks": {
        "`follow=false`": "clicked == 2 and followed == 0 and worst > 0 and unchanged > 0.97",
        "the default": "clicked == 2 and followed == 2 and unchanged > 0.97",
    },
    "crowded": {
        "`follow=false`": "end_to_end > 0.9 and precision_centres > 0.78",
        "the default": "end_to_end > 0.93 and followed > 0.89 and trace_correlation > 0.8",
    },
    "live": {"": "followed > 0.9"},
    "posture-centrelines": {"All": "found == 12 and head == 1 and paired < 0.22"},
    "posture-straightening": {
        "Raw": "2.7 < step < 3.1 and 0.4 < shear < 0.5",
        "+ shear removed": "step < 0.47 and shear < 0.18",
        "+ drift removed": "step < 0.35 and scatter < 0.18",
    },
    "posture-mapping-back": {
        "Raw": "f1 > 0.9 and error < 0.27",
        "Straightened": "f1 > 0.9 and error < 0.26",
    },
    "simulated": {
        "dense;": "f1 > 0.75 and missed < 0.03 and median_error < 0.11",
        "dense in float32": "f1 > 0.76 and missed < 0.03 and median_error < 0.11",
        "watershed": "missed < 0.08 and median_error < 0.12",
    },
    "varied": {
        "all volumes": "dense > 0.89 and multifield > 0.85 and watershed > 0.62",
        "single planes": "dense > 0.78 and multifield > 0.71 and watershed > 0.66",
    },
    "real": {
        "dense": "mean_f1 > 0.88 and recall_t1 > 0.93",
        "multifield": "mean_f1 > 0.85",
        "watershed": "mean_f1 > 0.7",
    },
    "voxel-error": {"": "dense_real > 0.83 and multifield_real > 0.79 and dense_simulated > 0.85"},
    "scores": {
        "dense": "calibration_error < 0.11 and right_0 < 0.12 and right_5 > 0.93",
        "multifield": "calibration_error < 0.11 and right_5 > 0.93",
    },
    "single-volumes": dict.fromkeys(("dense", "multi"), "found > 0.95 and most_marks < 48"),
    "camera": {"dense": "28 <= marks <= 36", "watershed": "1300 < marks < 1500"},
    "likeness": {
        "restrained-head": "2 < width < 3 and texture < 0.15",
        "moving-worm": "1.8 < width < 2 and 1.2 < elongation < 1.35",
        "random microscopes": "1.9 < width < 2.4 and elongation > 1.25 and spacing < 4.5",
    },
    "real-training": {"dense": "trained > 0.9", "multifield": "trained > 0.89"},
    "learning-curve": {"": "dense > 0.81 and multifield > 0.78"},
    "shipped": {"": "f1_2d > 0.75 and f1_3d > 0.75 and end_to_end > 0.97"},
    "trained": {"": "f1_2d > 0.91 and f1_3d > 0.92 and end_to_end > 0.95"},
    "slow-scan": {"": "f1_centres > 0.49 and recall_centres > 0.95 and top1_on_labels > 0.9"},
    "difficulty": {"": "0.13 < f1_centres < 0.18 and missed < 0.08"},
    "activity": {"": "end_to_end > 0.97 and trace_correlation > 0.89 and map_error < 0.07"},
    "control": {"": "0.04 < ratio < 0.055 and denoised < ratio"},
    "accuracy": {
        "default;": "top1 > 0.7 and top5 > 0.89 and sure > 0.38 and sure_right > 0.94",
        "default, with": "top1 > 0.7",
        "default, positions alone": "top1 > 0.31 and top5 > 0.62",
        "generalized mean": "top1 > 0.49",
        "rigid CPD": "top1 > 0.43",
        "deformable CPD": "top1 > 0.54",
    },
    "labs": {"": "top1 > 0.7 and lab_left_out > 0.7 and positions > 0.31"},
    "calibration": {"0 to 0.3": "top1 < 0.3", "0.99 to 1": "top1 > 0.94 and share > 0.18"},
    "tuning": {"": "untuned > 0.7 and tuned > 0.6 and own > 0.7"},
    "handedness": {"with colours": "side == 1 and tables == 1 and top1 > 0.7"},
    "faults": {
        "none": "top1 > 0.7 and mirror == 0 and order == 0 and poor == 0",
        "ten names given": "top1 > 0.72",
    },
    "name-images": {
        "the table itself": "right > 0.7",
        "NeuroPAL image": "found > 0.97 and right > 0.64",
        "recording, by the image": "found > 0.96 and right > 0.63",
        "recording alone": "right > 0.27",
    },
    "same-animal": {"": "right > 0.85 and sure > 0.75 and sure_right > 0.89 and warned == 0"},
    "experiments": {
        "Cropping": "`generalized mean` == 1 and `rigid CPD` == 1 and `deformable CPD` == 1",
        "Dropout": "`generalized mean` == 1 and `rigid CPD` == 1 and `deformable CPD` == 1",
        "Biological": "`generalized mean` > 0.94 and `rigid CPD` > 0.88",
        "Colours": "`generalized mean` > 0.5 and `deformable CPD` > 0.43",
    },
    "hulls": {
        "of them refused": "frames == 0",
        "midline, mean distance": "frames == 7 and median < 0.48",
        "worse tip": "worst < 3.8",
    },
    "run-speed": {"": "followed > 0.94"},
    "device-share": {"": "network > 0 and following > 0 and measuring > 0 and device < 1"},
    "recording-length": {"": "followed > 0.94"},
    "report-length": {"file (MB)": "0.06 < short < long < 0.12"},
    "report-picture": {"": "55 < kilobytes < 95"},
}
# Bounds above that today's weights miss, with what they must reach meanwhile.
SHORTFALLS = {
    "crowded": {"`follow=false`": "end_to_end > 0.9 and precision_centres > 0.71"},
    "simulated": {"dense in float32": "f1 > 0.745 and missed < 0.03 and median_error < 0.11"},
    "trained": {"": "f1_2d > 0.94 and f1_3d > 0.94 and end_to_end > 0.92"},
    "slow-scan": {"": "f1_centres > 0.7 and recall_centres > 0.76 and top1_on_labels > 0.9"},
}
ONLY_TIMES = {"table-6", "figure-10", "detection-speed", "stages", "check-time"}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("benchmarks")


def list_misses(table, bounds, metadata):
    if any(name.startswith(("dataset", "benchmarks/fDNC")) for name in metadata["data"]):
        return []  # the bounds are for the stand-ins, not for the authors' own data
    lacks_data = {"nerve/points.csv", "neuropal/heads.csv"} & set(metadata["missing"])
    text = table.select_dtypes(exclude="number")
    labels = ["".join(f"{cell}; " for cell in row.dropna()) for _, row in text.iterrows()]
    misses = []
    for start, condition in bounds.items():
        rows = table[[label.startswith(start) for label in labels]]
        if lacks_data and rows["data"].isna().all():
            continue
        mean = rows.mean(numeric_only=True)
        if not mean.to_frame().T.eval(condition).item():
            misses.append(f"{start}: {condition}, with {mean.round(3).to_dict()}")
    return misses


def test_every_part_has_bounds_or_measures_only_time():
    assert {part.name for part in select_parts(None)} == {*BOUNDS} ^ ONLY_TIMES


@pytest.mark.parametrize("part", select_parts(None), ids=lambda part: part.name)
def test_a_part_gives_its_table_and_figure(part, out):
    try:
        page = cender.benchmark(out=out, parts=part.name, quick=True).read_text("utf-8")
    except cender.CenderError as error:
        if "Nothing could be measured" not in str(error) or os.environ.get("CI") == "true":
            raise
        pytest.skip(str(error))
    store = TableStore(out)
    table = store.read_table(part.name)
    assert f"`parts={part.name}`, seed" in page
    if part.name == "table-5" and "top1" not in table and os.environ.get("CI") != "true":
        pytest.skip("it has only the published values without real heads")
    assert table.select_dtypes("number").notna().any(axis=None)
    # Quick mode runs only three detectors, and this table has a column for each.
    varied = {"scenes", "count", "dense", "multifield", "watershed"}
    shown = varied if part.name == "varied" else part.columns
    minimum = len(shown) if part.name == "varied" else 0.75 * len(shown)
    assert len(table.columns.intersection([*shown])) >= minimum
    assert store.figure_path(part.name).exists() == bool(part.draw)
    if part.data == "mixed":
        assert table["data"].str.contains("real|simulated").any()
    bounds, metadata = BOUNDS.get(part.name, {}), store.read_metadata(part.name)
    assert not list_misses(table, bounds | SHORTFALLS.get(part.name, {}), metadata)
    expect_shortfall(not (misses := list_misses(table, bounds, metadata)), misses)
