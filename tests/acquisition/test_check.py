"""Each fault of acquisition is named with its cure, and the cure gives the clean recording."""

import html
import logging
import shutil

import h5py
import numpy as np
import pytest
import tifffile
import yaml
from hypothesis import given
from hypothesis import strategies as st

import cender
from cender.acquisition.channels import choose_by_names, is_reference_active
from cender.cli.main import main
from cender.config import load_config
from cender.inputs.recording import open_recording
from cender.simulation.faults import FAULTS
from cender.store.model import ModelFolder
from tests.acquisition.scenes import VOXEL, list_warnings
from tests.helpers import VOXEL as SMALL_VOXEL
from tests.helpers import small_animal

FLAT = {"reading.slices": 18, "reading.channels": 2}


def read_all(source, **settings):
    with open_recording(source, load_config({"voxel_size": VOXEL, **settings})) as recording:
        channels = range(recording.channels)
        return np.array([[recording.read(t, c) for c in channels] for t in range(len(recording))])


def as_planes(pixels):
    return pixels.swapaxes(1, 2).reshape(-1, *pixels.shape[3:])


def write_ome(path, pixels, **metadata):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", SMALL_VOXEL, strict=True)}
    metadata |= {"axes": "TCZYX", **sizes}
    tifffile.imwrite(path, pixels.astype(np.uint16), metadata=metadata)
    return path


@pytest.mark.parametrize(("factor", "notes"), [(1.02, 0), (0.7, 1)])
def test_info_notes_a_voxel_size_that_is_not_the_files(factor, notes, tmp_path):
    path = write_ome(tmp_path / "worm.ome.tif", small_animal()[0])
    findings = cender.info(path, voxel_size=[factor * size for size in SMALL_VOXEL])["findings"]
    stated = f"as {SMALL_VOXEL[0]:g} × {SMALL_VOXEL[1]:g} × {SMALL_VOXEL[2]:g} µm"
    assert [it["handled"] for it in findings if stated in it["message"]] == [True] * notes


def test_a_clean_recording_gets_no_warning(crawling):
    assert not list_warnings(crawling)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["back-and-forth scan", "fly-back", "split view"])
def test_a_fault_is_named_with_the_setting_that_undoes_it(crawling, fault):
    faulty = FAULTS[fault](crawling, VOXEL, np.random.default_rng(1))
    (finding,) = list_warnings(faulty.pixels)
    assert finding["settings"] == faulty.cure
    assert all(f"{key}={value}" in finding["message"] for key, value in faulty.cure.items())
    cured = read_all(faulty.pixels, **faulty.cure)
    compared = np.s_[:, :1] if fault == "split view" else np.s_[:]  # the other half is shifted
    assert cured.shape == crawling.shape
    assert (cured[compared] == crawling[compared]).all()


def test_reversing_a_scan_that_needs_none_is_noticed(crawling):
    (finding,) = list_warnings(crawling[:6, :1], reading={"reversed": "even"})
    assert finding["settings"] == {"reading.reversed": "none"}


@pytest.mark.parametrize(
    ("layout", "second"),
    [
        ("left_right", lambda frames: frames[..., 5:]),
        ("left_right_mirrored", lambda frames: frames[..., :4:-1]),
        ("top_bottom", lambda frames: frames[..., 5:, :]),
        ("top_bottom_mirrored", lambda frames: frames[..., :4:-1, :]),
    ],
)
def test_a_frame_with_an_odd_side_is_split_about_its_middle_line(layout, second):
    frames = np.arange(2 * 3 * 81).reshape(2, 1, 3, 9, 9)
    read = read_all(frames, reading={"split": layout})
    assert (read[:, 1:] == second(frames)).all()
    assert (read[:, :1] == frames[..., : read.shape[3], : read.shape[4]]).all()
    assert cender.info(frames, voxel_size=VOXEL, reading={"split": layout})["shape"]["C"] == 2


@pytest.mark.slow
def test_a_dropped_frame_is_found_and_read_past(crawling):
    planes = np.delete(as_planes(crawling), 6 * 36 + 15, axis=0)
    with pytest.raises(cender.CenderError, match=r"step in volume 6.*reading.slips=\[\[6,-1\]\]"):
        cender.info(planes, voxel_size=VOXEL, **FLAT)
    (finding,) = list_warnings(planes, **FLAT, **{"reading.volumes": 11})
    assert finding["settings"] == {"reading.slips": [[6, -1]]}
    cured = read_all(planes, **FLAT, **finding["settings"])
    assert not cured[6].any()
    assert (np.delete(cured, 6, axis=0) == np.delete(crawling, 6, axis=0)).all()


def test_a_recording_that_only_stopped_early_keeps_its_advice(crawling):
    with pytest.raises(cender.CenderError, match=r"reading\.volumes=5 if it stopped"):
        cender.info(as_planes(crawling[:6])[:-7], voxel_size=VOXEL, **FLAT)


def test_a_wrong_number_of_slices_is_corrected(crawling):
    with pytest.raises(cender.CenderError, match=r"Give reading\.slices=18"):
        cender.info(as_planes(crawling[:, :1]), voxel_size=VOXEL, reading={"slices": 19})
    (finding,) = list_warnings(as_planes(crawling[[0] * 4, :1]), reading={"slices": 36})
    assert finding["settings"] == {"reading.slices": 18}


@pytest.mark.slow
def test_a_frame_that_one_of_two_cameras_dropped_is_made_up_in_its_file_alone(crawling, tmp_path):
    red, green = (as_planes(crawling[:, [channel]]) for channel in (0, 1))
    tifffile.imwrite(tmp_path / "red.tif", red)
    tifffile.imwrite(tmp_path / "green.tif", np.delete(green, np.s_[115:118], axis=0))
    settings = {"reading.slices": 18, "reading.channel_files": ["red", "green"]}
    with pytest.raises(cender.CenderError, match=r"channel 1 fall.*reading.slips=\[\[6,-3,1\]\]"):
        cender.info(tmp_path, voxel_size=VOXEL, **settings)
    expected = crawling.copy()
    expected[6, 1] = 0
    assert (read_all(tmp_path, **settings, **{"reading.slips": [[6, -3, 1]]}) == expected).all()
    with pytest.raises(cender.CenderError, match="if each has its own file"):
        read_all(crawling, reading={"slips": [[6, -3, 1]]})


def test_a_hyperstack_with_the_wrong_number_of_slices_can_be_cut_anew(crawling, tmp_path):
    planes = as_planes(crawling[:, :1])[: 11 * 19]
    path = write_ome(tmp_path / "worm.ome.tif", planes.reshape(11, 1, 19, *planes.shape[1:]))
    (finding,) = list_warnings(path)
    with pytest.raises(cender.CenderError, match=r"add reading\.volumes=11"):
        read_all(path, **finding["settings"])
    read = read_all(path, **finding["settings"], **{"reading.volumes": 11})
    assert (read == crawling[:11, :1]).all()


@pytest.mark.parametrize("channels", [1, 2])
def test_the_samples_of_a_volume_that_slipped_are_flagged_blank(channels):
    pixels, labels = small_animal()
    reading = {"slips": [[3, 0]]}
    results = cender.extract(
        pixels[:, :channels], neurons=labels, voxel_size=SMALL_VOXEL, reading=reading
    )
    flagged = results.intensities.dropna(subset="flag")
    assert set(flagged["flag"]) == {"blank"}
    assert flagged["t"].tolist() == [3] * labels["id"].nunique()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_images_unit_does_not_matter_to_the_check(crawling, factor):
    faulty = FAULTS["back-and-forth scan"](crawling[:5] * factor, VOXEL, None)
    assert [finding["settings"] for finding in list_warnings(faulty.pixels)] == [faulty.cure]


@given(
    slips=st.dictionaries(st.integers(0, 4), st.integers(-5, 5), min_size=1, max_size=3),
    form=st.sampled_from(["planes", "planes by channel", "pairs"]),
)
def test_any_slips_are_undone(slips, form):
    pixels = np.arange(1, 1 + 6 * 2 * 6 * 64).reshape(6, 2, 6, 8, 8)
    stored = pixels if form == "planes by channel" else pixels.swapaxes(1, 2)
    slips = {t: gained * (1 + (form == "pairs")) for t, gained in slips.items()}
    volumes = stored.reshape(6, 12, 8, 8)
    run = np.vstack([np.resize(v, (12 + slips.get(t, 0), 8, 8)) for t, v in enumerate(volumes)])
    settings = {"reading.slices": 6, "reading.slips": list(slips.items())}
    if form == "pairs":
        read = read_all(run.reshape(-1, 2, 8, 8), axes="TCYX", **settings)
    else:
        axes = "TCZYX" if form == "planes by channel" else None
        read = read_all(run, axes=axes, **settings, **{"reading.channels": 2})
    pixels[list(slips)] = 0
    assert read.shape == pixels.shape
    assert (read == pixels).all()


def test_slips_are_undone_in_a_hyperstack_too_and_must_fit_it():
    pixels = np.arange(1, 1 + 4 * 6 * 64).reshape(4, 2, 3, 8, 8)
    planes = pixels.reshape(-1, 8, 8)
    stack = np.vstack([np.delete(planes, 7, axis=0), planes[:1]]).reshape(pixels.shape)
    assert (read_all(stack, reading={"slips": [[1, -1]]})[[0, 2, 3]] == pixels[[0, 2, 3]]).all()
    with pytest.raises(cender.CenderError, match="does not fit the 4 volumes"):
        read_all(stack, reading={"slips": [[9, -1]]})


@pytest.mark.parametrize("stated", [(1, 1, 1), (0.15, 0.15, 1.5), (0.5, 0.5, 0.3), VOXEL[::-1]])
def test_a_wrong_voxel_size_is_blamed_with_the_size_that_the_nuclei_suggest(crawling, stated):
    (finding,) = list_warnings(crawling[:3, :1], voxel_size=stated)
    assert "voxel_size=" in finding["message"]
    assert finding["settings"]["voxel_size"] == pytest.approx(VOXEL, rel=0.2)


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["GCaMP6s", "tagRFP"], (1, 0)),
        (["mNeptune", "jGCaMP8m"], (0, 1)),
        (["488", "561"], (1, 0)),
        (["green", "red"], (1, 0)),
        (["Ch1 (EGFP)", "Ch2 (mCherry)"], (1, 0)),
        (["jRCaMP1b", "GFP"], (1, 0)),
        (["BF", "GCaMP", "mScarlet"], (2, 1)),
        (["GCaMP", "BF"], None),
        (["ch1", "ch2"], None),
        (["filtered", "raw"], None),
        (["CFP", "YFP"], None),
        (["GCaMP", "tagRFP", "mCherry"], None),
    ],
)
def test_names_choose_the_channels_only_if_they_leave_no_doubt(names, chosen):
    assert choose_by_names(names) == chosen


@pytest.mark.slow
def test_named_channels_give_the_clean_result_and_say_so(tmp_path, capsys, caplog):
    pixels, labels = small_animal()
    pixels[:, 1] = 100 + (pixels[:, 1] - 100) * np.reshape([1, 1, 2, 1, 1, 1], (6, 1, 1, 1))
    clean = cender.extract(write_ome(tmp_path / "clean.ome.tif", pixels), neurons=labels)
    names = {"Name": ["GCaMP6s", "tagRFP"]}
    path = write_ome(tmp_path / "green.ome.tif", pixels[:, ::-1], Channel=names)
    swapped = cender.extract(path, neurons=labels, out=tmp_path / "out")
    assert swapped.traces.equals(clean.traces)
    assert [finding.handled for finding in swapped.findings] == [True]
    record = yaml.safe_load((tmp_path / "out/results.yaml").read_text("utf-8"))
    assert record["config"]["channels"] == {"reference": 1, "activity": 0}
    assert main(["info", f"input={path}"]) == 0
    assert "0=GCaMP6s, 1=tagRFP" in capsys.readouterr().out

    insisted = cender.extract(path, neurons=labels, channels={"reference": 0, "activity": 1})
    assert insisted.traces.iloc[2, 1] < -0.4
    assert "Give channels.reference=1" in caplog.text


def test_colours_alone_change_nothing_since_the_indicator_may_be_red(crawling, tmp_path):
    path = write_ome(tmp_path / "a.ome.tif", crawling[:1], Channel={"Name": ["488", "561"]})
    assert cender.info(path, voxel_size=VOXEL)["channels"] == {"reference": 0, "activity": 1}
    (finding,) = list_warnings(path)
    assert finding["settings"] == {"channels.reference": 1, "channels.activity": 0}
    assert not list_warnings(path, channels={"reference": 0})


@pytest.mark.slow
@pytest.mark.parametrize("verb", [cender.run, cender.detect])
def test_a_model_learned_from_channel_1_needs_names_or_a_setting(verb, crawling, tmp_path):
    model = shutil.copytree(ModelFolder.shipped(load_config().detector).folder, tmp_path / "model")
    manifest = yaml.safe_load((model / "model.yaml").read_text("utf-8"))
    manifest["config"] = {"channels": {"reference": 1, "activity": 0}}
    (model / "model.yaml").write_text(yaml.safe_dump(manifest), "utf-8")
    with pytest.raises(cender.CenderError, match=r"trained with channels\.reference=1"):
        verb(crawling[:1], model=model, voxel_size=VOXEL)
    for order, names in ((1, ["tagRFP", "GCaMP6s"]), (-1, ["GCaMP6s", "tagRFP"])):
        path = write_ome(tmp_path / "a.ome.tif", crawling[:1, ::order], Channel={"Name": names})
        assert len(verb(path, model=model, voxel_size=VOXEL).neurons) > 100


@pytest.mark.slow
def test_without_names_the_pixels_show_that_the_activity_comes_first(crawling):
    rng, still = np.random.default_rng(0), np.repeat(crawling[:1, :1], 12, axis=0) - 400.0
    waves = np.sin(np.arange(12)[:, None] / 3 + np.arange(280) / 15).reshape(12, 1, 1, 1, -1)
    pixels = rng.normal(np.hstack([still * (1 + 0.5 * waves), still]) + 400, 10)
    (finding,) = list_warnings(pixels)
    assert finding["settings"] == {"channels.reference": 1, "channels.activity": 0}
    assert not list_warnings(pixels[:, ::-1])


@pytest.mark.parametrize("count", [4, 100])
def test_only_activity_makes_the_reference_suspect(count):
    rng = np.random.default_rng(0)
    motion, activity = (np.exp(rng.normal(0, s, (40, count)).cumsum(axis=0)) for s in (0.02, 0.1))
    noisy, steady = (motion * np.exp(rng.normal(0, s, motion.shape)) for s in (0.1, 0.02))
    assert is_reference_active(np.stack([activity * steady, steady]), 10)
    assert not is_reference_active(np.stack([steady, activity * steady]), 10)
    assert not is_reference_active(np.stack([noisy, steady]), 10)


@pytest.mark.slow
def test_findings_come_before_the_work_head_the_report_and_are_recorded(crawling, tmp_path, caplog):
    pixels = FAULTS["fly-back"](crawling[:2, :1], VOXEL, np.random.default_rng(1)).pixels
    results = cender.run(pixels, voxel_size=VOXEL, out=tmp_path)
    (finding,) = results.findings
    assert finding.message in caplog.records[0].getMessage()
    assert caplog.records[0].levelno == logging.WARNING
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert page.index(finding.message) < page.index('id="summary"')
    record = yaml.safe_load((tmp_path / "results.yaml").read_text("utf-8"))
    assert record["findings"][0]["settings"] == finding.settings
    assert cender.run(pixels, voxel_size=VOXEL, out=tmp_path).findings == results.findings
    given = {"voxel_size": VOXEL, "neurons": results}
    assert cender.extract(pixels, **given).findings == results.findings
    assert cender.detect(pixels[:1], voxel_size=VOXEL).findings[0].check == finding.check


def test_training_is_checked_before_it_starts(crawling, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("cender.verbs.train.train_detector", lambda *_: 1 / 0)
    labels = small_animal()[1].query("t < 2").drop(columns="id")
    with pytest.raises(ZeroDivisionError):
        cender.train(crawling[:3, :1], labels=labels, voxel_size=(1, 1, 1), out=tmp_path)
    assert "the nuclei suggest" in caplog.text


def test_each_volume_keeps_its_own_time_unless_a_rate_is_given(tmp_path):
    (pixels, labels), seconds = small_animal(), [0, 0.26, 0.52, 3.78, 4.04, 4.3]
    planes = {"DeltaT": np.repeat(np.add(seconds, 7), 14).tolist()}
    path = write_ome(tmp_path / "pause.ome.tif", pixels, TimeIncrement=0.2, Plane=planes)

    def extract_times(**settings):
        return cender.extract(path, neurons=labels.query("t < 1"), **settings).times["seconds"]

    assert extract_times().tolist() == seconds
    assert extract_times(reading={"volumes": 4}).tolist() == seconds[:4]
    assert extract_times(rate=2).tolist() == [0, 0.5, 1, 1.5, 2, 2.5]


def test_a_run_of_planes_gives_each_volume_its_first_planes_time(tmp_path):
    path, seconds = tmp_path / "run.ome.tif", np.arange(12) ** 2 / 10
    metadata = {"axes": "TYX", "Plane": {"DeltaT": seconds.tolist()}}
    tifffile.imwrite(path, np.ones((12, 8, 8), np.uint8), metadata=metadata)
    with open_recording(path, load_config({"voxel_size": VOXEL, "reading.slices": 4})) as opened:
        assert opened.read_times() == pytest.approx(seconds[::4])


def test_an_endless_recording_is_refused_at_the_stated_limit(tmp_path):
    with h5py.File(path := tmp_path / "endless.h5", "w") as file:
        shape, chunks = (2_000_000_000, 2, 18, 64, 64), (1, 1, 1, 64, 64)
        file.create_dataset("data", shape, "u2", chunks=chunks).attrs["axes"] = "TCZYX"
    with pytest.raises(cender.CenderError, match="limit of 1,000,000"):
        cender.run(path, voxel_size=VOXEL, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_real_image_of_another_kind_raises_an_alarm(data):
    for path in [*data.glob("formats/*.tif"), *data.glob("*formats/*.nd2")]:
        assert not cender.info(path)["findings"], path


@pytest.mark.slow
def test_swapped_channels_show_on_the_real_head(data):
    """It has one channel, so each part of it is given a slow activity of its own."""
    planes = tifffile.imread(data / "restrained-head/volumes.tif", key=range(16 * 20))
    red = planes.reshape(16, 20, 256, 512)[..., 64:224, :256].astype(np.float32)
    phases = np.kron(np.random.default_rng(0).uniform(0, 7, (5, 10, 16)), np.ones((4, 16, 16)))
    activity = np.exp(0.5 * np.sin(np.add.outer(np.arange(16) / 5, phases)), dtype=np.float32)
    green = np.median(red) + (red - np.median(red)) * activity
    for channels, expected in (((red, green), []), ((green, red), ["channel order"])):
        warnings = list_warnings(np.stack(channels, axis=1), voxel_size=(0.33, 0.33, 1.155))
        assert [warning["check"] for warning in warnings] == expected
