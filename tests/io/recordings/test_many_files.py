"""Folders and globs: what belongs to a recording, in which order, and what is another animal."""

import numpy as np
import pytest
import tifffile

import cender
from cender import CenderError
from cender.inputs.recording import split_recordings
from tests.helpers import VOXEL
from tests.io.recordings.forms import (
    FORMS,
    GREY,
    SIZE,
    VOLUMES,
    Style,
    configured,
    opened,
    whole,
    write_imagej,
    write_mat7,
)
from tests.io.recordings.micromanager_files import write_mmstack

TZCYX, RED = VOLUMES.swapaxes(1, 2), VOLUMES[:, :1]
JOIN, CHANNELS = {"reading.join": True}, {"reading.channel_files": ["red", "green"]}


def save(folder, names, images, axes):
    for name, image in zip(names, images, strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_imagej(folder / name, image, axes)


def separate(source, settings=None):
    found = split_recordings(source, configured(**settings or {}))
    return [] if found == [source] else [path.name for path in found]


@pytest.mark.parametrize(
    "names",
    [
        ["8.tif", "9.TIF", "10.tiff", "11.tif"],
        [f"w3_2021_T{t:03}.tif" for t in range(4)],
        [f"{59 - t * t}ms_stack{t}.tif" for t in range(4)],
        [f"{t}/volume.tif" for t in range(4)],
    ],
)
def test_volumes_follow_their_numbers_and_side_files_are_ignored(tmp_path, names):
    save(tmp_path, names, TZCYX, "ZCYX")
    for name in ["._8.tif", ".9.tif", "Thumbs.db", "metadata.txt", "labels.csv"]:
        (tmp_path / name).write_bytes(b"\0")
    write_mat7(tmp_path / "stage.mat", "xy", np.ones((4, 2)))
    source = tmp_path / "*/*" if "/" in names[0] else tmp_path
    assert np.array_equal(whole(source), VOLUMES)
    assert np.array_equal(whole(source, {"axes": "TZCYX"}), VOLUMES)
    assert np.array_equal(whole(source, {"axes": "ZCYX"}), VOLUMES)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["v0.tif", "v1.tif", "v2.tif", "z_mask.tif"], "z_mask.tif is not named like"),
        (["v0.tif", "v10.tif", "v20.tif", "v30.tif"], "wide gaps"),
        (["v01.tif", "v1.tif", "v2.tif", "v3.tif"], "repeat"),
        (["worm1_t0.tif", "worm1_t1.tif", "worm2_t2.tif", "worm3_t3.tif"], "wide gaps"),
        ([f"worm{n}.tif" for n in range(4)], "count animals"),
        (["worm1_t0.tif", "worm1_t1.tif", "worm2_t0.tif", "worm2_t1.tif"], "count animals"),
    ],
)
def test_names_that_do_not_count_volumes_need_the_users_word(tmp_path, names, message):
    save(tmp_path, names, TZCYX, "ZCYX")
    with pytest.raises(CenderError, match=message):
        whole(tmp_path)
    assert np.array_equal(whole(tmp_path, {"reading.any_names": True}), VOLUMES)


def test_counters_without_a_name_need_axes(tmp_path):
    for t, z in np.ndindex(4, 5):
        tifffile.imwrite(tmp_path / f"img_{z}_{t}.tif", RED[t, 0, z])
    with pytest.raises(CenderError, match="does not say what the axes"):
        whole(tmp_path, SIZE)
    assert np.array_equal(whole(tmp_path, SIZE | {"axes": "ZTYX"}), RED)


def test_named_counters_are_not_swapped_by_the_order_of_axes(tmp_path):
    for t, z in np.ndindex(4, 5):
        tifffile.imwrite(tmp_path / f"z{z:02}_t{t:03}.tif", RED[t, 0, z])
    assert np.array_equal(whole(tmp_path, SIZE | {"axes": "TZYX"}), RED)
    assert np.array_equal(whole(tmp_path / "*t002*", SIZE | {"axes": "TZYX"}), RED[2:3])


@pytest.mark.parametrize("given", [{"axes": "TCZYX"}, {"axes": "ZTCYX", "reading.slices": 5}])
def test_named_counters_leave_the_other_axes_to_the_files(tmp_path, given):
    for t, z in np.ndindex(4, 5):
        tifffile.imwrite(tmp_path / f"z{z}_t{t}.tif", VOLUMES[t, :, z])
    assert np.array_equal(whole(tmp_path, SIZE | given), VOLUMES)


def test_one_named_counter_settles_the_other(tmp_path):
    for t, z in np.ndindex(4, 5):
        tifffile.imwrite(tmp_path / f"z{z}_{t}.tif", RED[t, 0, z])
    assert np.array_equal(whole(tmp_path, SIZE | {"axes": "TZYX"}), RED)


@pytest.mark.parametrize("axes", ["TCZYX", "TZCYX"])
def test_a_named_counter_keeps_its_axis_between_two_without_a_name(tmp_path, axes):
    for t, c, z in np.ndindex(4, 2, 5):
        tifffile.imwrite(tmp_path / f"Cycle{t + 1:05}_Ch{c + 1}_{z + 1:06}.tif", VOLUMES[t, c, z])
    assert np.array_equal(whole(tmp_path, SIZE | {"axes": axes}), VOLUMES)


@pytest.mark.parametrize("beside", [["beads.tif"], ["a.tif", "b.tif"]])
def test_folders_beside_files_are_not_left_out_in_silence(tmp_path, caplog, beside):
    save(tmp_path, beside, [TZCYX] * len(beside), "TZCYX")
    (tmp_path / "notes").mkdir()
    separate(tmp_path) or whole(tmp_path)
    assert not caplog.text
    save(tmp_path, [f"worm/vol{t}.tif" for t in range(4)], TZCYX, "ZCYX")
    separate(tmp_path) or whole(tmp_path)
    assert caplog.text.count("such as worm, are not read") == 1


@pytest.mark.parametrize(
    ("names", "hint"),
    [
        (["C1-worm.tif", "C2-worm.tif"], "reading.channel_files="),
        (["a_red.tif", "b_red.tif", "b_green.tif"], "reading.channel_files="),
        (["worm_t001.tif", "worm_t002.tif"], "reading.join=true"),
        (["rec1_red.tif", "rec2_red.tif", "mutant1.tif", "mutant2.tif"], None),
    ],
)
def test_recordings_that_are_named_like_parts_of_one_get_a_warning(tmp_path, caplog, names, hint):
    save(tmp_path, names, [RED[:, 0]] * len(names), "TZYX")
    assert separate(tmp_path) == sorted(names)
    assert hint in caplog.text if hint else not caplog.text


def test_files_of_channels_are_not_taken_for_volumes(tmp_path):
    for channel, word in enumerate("ab"):
        for name in (f"ch{channel}.tif", f"worm_{word}.tif"):
            tifffile.imwrite(tmp_path / name, VOLUMES[:, channel], **GREY)
    assert np.array_equal(whole(tmp_path / "ch*", SIZE | {"axes": "TZCYX"}), VOLUMES)
    with pytest.raises(CenderError, match="is not named like"):
        whole(tmp_path / "worm*", SIZE | {"axes": "TZCYX"})


def test_results_inside_the_folder_are_no_part_of_it(tmp_path):
    FORMS["folder_of_volumes"](tmp_path, VOLUMES, Style())
    (tmp_path / "out").mkdir()
    (tmp_path / "out/results.yaml").touch()
    FORMS["zephir"](tmp_path / "out", VOLUMES + 1, Style())
    assert np.array_equal(whole(tmp_path), VOLUMES)


def test_words_in_the_names_are_channels_if_the_axes_say_so(tmp_path):
    for t, c, z in np.ndindex(4, 2, 5):
        tifffile.imwrite(tmp_path / f"img_{t}_{['Cy3', 'GFP'][c]}_{z}.tif", VOLUMES[t, c, z])
    words = {"reading.channel_files": ["GFP", "Cy3"], "axes": "TZYX"}
    assert np.array_equal(whole(tmp_path, SIZE | words), VOLUMES[:, ::-1])
    for path in tmp_path.glob("*Cy3*"):
        path.rename(path.with_name(path.name.replace("Cy3", "DsRed")))
    assert np.array_equal(whole(tmp_path, SIZE | {"axes": "TCZYX"}), VOLUMES)


def test_files_may_name_the_time_axis_of_their_one_volume(tmp_path):
    for t in range(4):
        tifffile.imwrite(tmp_path / f"v{t}.tif", VOLUMES[t : t + 1], metadata={"axes": "TCZYX"})
    assert np.array_equal(whole(tmp_path, SIZE), VOLUMES)


def test_brackets_are_taken_literally_where_that_finds_files(tmp_path):
    save(tmp_path, [f"a[1]_{t}.tif" for t in range(4)], TZCYX, "ZCYX")
    save(tmp_path, [f"a1_{t}.tif" for t in range(4)], TZCYX[::-1], "ZCYX")
    assert np.array_equal(whole(tmp_path / "a[1]_0.tif"), VOLUMES[:1])
    assert np.array_equal(whole(tmp_path / "a[1]_*.tif"), VOLUMES)
    assert np.array_equal(whole(tmp_path / "a1_[01].tif"), VOLUMES[:1:-1])


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.tif", "does not exist"), ("*.tif", "matches no recording"), ("", "holds no recording")],
)
def test_nothing_to_read_is_an_error(tmp_path, name, message):
    with pytest.raises(CenderError, match=message):
        separate(tmp_path / name)


def test_time_series_are_separate_unless_joined(tmp_path):
    save(tmp_path, ["part9.tif", "part10.tif"], [TZCYX[:3], TZCYX[3:]], "TZCYX")
    assert separate(tmp_path) == ["part9.tif", "part10.tif"]
    with pytest.raises(CenderError, match=r"cender run.*reading.join=true"):
        whole(tmp_path)
    assert separate(tmp_path, JOIN) == []
    assert np.array_equal(whole(tmp_path, JOIN), VOLUMES)
    (tmp_path / "part10.tif").rename(tmp_path / "part11.tif")
    with pytest.raises(CenderError, match="has a gap"):
        whole(tmp_path, JOIN)


def test_parts_that_differ_are_not_joined(tmp_path):
    save(tmp_path, ["a1.tif", "a2.tif"], [TZCYX, TZCYX[:, :3]], "TZCYX")
    with pytest.raises(CenderError, match="only files of one recording"):
        whole(tmp_path, JOIN)
    write_imagej(tmp_path / "a2.tif", TZCYX, "TZCYX")
    tifffile.tiffcomment(
        tmp_path / "a2.tif", tifffile.tiffcomment(tmp_path / "a2.tif").replace("=1.5", "=2.5")
    )
    with pytest.raises(CenderError, match="voxel_size="):
        whole(tmp_path, JOIN)


def test_flat_parts_are_joined_even_in_mid_volume(tmp_path):
    for name, part in zip(["a", "a_1"], np.split(RED.reshape(-1, 9, 11), [12]), strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", part, **GREY)
    flat = SIZE | {"reading.slices": 5}
    assert separate(tmp_path, flat) == ["a.tif", "a_1.tif"]
    assert np.array_equal(whole(tmp_path, flat | JOIN), RED)


@pytest.mark.parametrize(
    "form", ["zephir", "ome_zarr_05", "ndtiff", "mmstack", "folder_of_volumes", "ome_in_many_files"]
)
def test_folders_are_separate_recordings(tmp_path, form):
    for name, part in {"run1": VOLUMES[:2], "run2": VOLUMES[2:]}.items():
        (tmp_path / name).mkdir()
        _, given = FORMS[form](tmp_path / name, part, Style())
    (tmp_path / "notes").mkdir()
    assert separate(tmp_path, given) == separate(tmp_path / "*", given) == ["run1", "run2"]
    assert np.array_equal(whole(tmp_path, given | JOIN), VOLUMES)


def test_a_damaged_recording_stays_in_the_batch(tmp_path):
    save(tmp_path, ["b.tif", "c.tif"], [TZCYX, TZCYX], "TZCYX")
    (tmp_path / "a.tif").touch()
    assert separate(tmp_path) == ["a.tif", "b.tif", "c.tif"]


def test_stage_positions_are_separate_recordings(tmp_path):
    write_mmstack(tmp_path, VOLUMES, VOXEL, position=0)
    write_mmstack(tmp_path, VOLUMES + 1, VOXEL, position=1)
    assert separate(tmp_path) == ["worm_MMStack_Pos0.ome.tif", "worm_MMStack_Pos1.ome.tif"]
    assert np.array_equal(whole(tmp_path / "worm_MMStack_Pos1_1.ome.tif"), VOLUMES + 1)


def test_channel_files_pair_up_across_a_batch(tmp_path):
    for animal, volumes in {"a": VOLUMES, "b": VOLUMES + 1}.items():
        save(tmp_path, [f"{animal}_red.tif", f"{animal}_green.tif"], volumes.swapaxes(0, 1), "TZYX")
    for source in (tmp_path, tmp_path / "*.tif", tmp_path / "*_red.tif"):
        assert separate(source, CHANNELS) == ["a_red.tif", "b_red.tif"]
    for name in ("b_red.tif", "b_green.tif"):
        assert np.array_equal(whole(tmp_path / name, CHANNELS), VOLUMES + 1)
    with pytest.raises(CenderError, match="holds 2 recordings"):
        whole(tmp_path, CHANNELS)
    with pytest.raises(CenderError, match="is not named like"):
        whole(tmp_path, {"axes": "CTZYX"})
    (tmp_path / "a_green.tif").unlink()
    with pytest.raises(CenderError, match=r"there is no .*a_green.tif"):
        whole(tmp_path / "a_red.tif", CHANNELS)


@pytest.mark.parametrize("source", ["", "red", "red/*", "red/red*.tif", "*/*.tif"])
def test_each_channel_may_have_a_folder(tmp_path, source):
    for channel, word in enumerate(["red", "green"]):
        save(tmp_path, [f"{word}/{word}{t}.tif" for t in range(4)], VOLUMES[:, channel], "ZYX")
    assert separate(tmp_path / source, CHANNELS) == []
    assert np.array_equal(whole(tmp_path / source, CHANNELS), VOLUMES)


def test_channels_of_different_lengths_need_the_users_word(tmp_path):
    save(tmp_path, ["a561.tif", "a488.tif"], [VOLUMES[:, 0], VOLUMES[:3, 1]], "TZYX")
    words = {"reading.channel_files": [561, 488]}
    with pytest.raises(CenderError, match=r"reading.volumes="):
        whole(tmp_path / "a561.tif", words)
    assert np.array_equal(whole(tmp_path / "a561.tif", words | {"reading.volumes": 3}), VOLUMES[:3])


def test_info_shows_which_file_is_which_channel(tmp_path):
    source, given = FORMS["glob_of_channels"](tmp_path, VOLUMES, Style())
    assert cender.info(source, **given)["files"] == "mCherry.tif, YFP.tif"
    with opened(source, given) as recording:
        assert recording.files == (tmp_path / "mCherry.tif", tmp_path / "YFP.tif")
