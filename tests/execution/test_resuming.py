import errno
import logging
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch

import cender
from cender import CenderError
from cender.execution import resuming, steps
from cender.io.manifests import read_manifest
from cender.store import digests
from tests.helpers import IN_CHUNKS, contents, tables_in

WORDS = [f"{key}={value}" for key, value in IN_CHUNKS.items()]
STEPS = {"detected": 3, "tracked": 1, "calibrated": 2, "averaged": 1, "located": 3, "measured": 3}
# Says so and waits once the third volume is measured: all earlier stages are saved by then.
HALTING = """
import sys, time
from cender.cli.main import main
from cender.pipeline import extract

def halting(samples, *rest, measure=extract.measure_chunk):
    if samples["t"].min() >= 2:
        print("halted", flush=True)
        time.sleep(300)
    return measure(samples, *rest)

extract.measure_chunk = halting
main(sys.argv[1:])
"""


@pytest.fixture
def performed(monkeypatch):
    """The kind of each step that is carried out."""
    kinds, perform = [], steps.Step.run

    def noting(step, context):
        kinds.append(step.name.split("-")[0])
        return perform(step, context)

    monkeypatch.setattr(steps.Step, "run", noting)
    return kinds


def stopped(verb, source, out, saves, error=KeyboardInterrupt, **settings):
    """Fail in the middle of writing a step, after so many were saved."""
    save, remaining = np.savez, iter(range(saves))

    def failing(file, **arrays):
        save(file, **arrays)
        if next(remaining, None) is None:
            raise error

    with pytest.MonkeyPatch.context() as patch, pytest.raises((KeyboardInterrupt, OSError)) as stop:
        patch.setattr(np, "savez", failing)
        verb(source, out=out, **IN_CHUNKS, **settings)
    return str(stop.value)


def test_a_run_that_resumes_on_another_device_names_it_once_and_records_both(
    tiny, tmp_path, monkeypatch, performed, caplog
):
    stopped(cender.detect, tiny, tmp_path, saves=1)
    first = steps.describe_device(torch.device("cpu"))
    for module in (steps, resuming):
        monkeypatch.setattr(module, "describe_device", lambda _: "cuda:0 (Card)")
    performed.clear()
    caplog.clear()
    caplog.set_level(logging.INFO, "cender")
    cender.detect(tiny, out=tmp_path, **IN_CHUNKS)
    assert len(performed) == STEPS["detected"] - 1
    assert [line for line in caplog.messages if "Using" in line] == ["Using cuda:0 (Card)."]
    assert read_manifest(tmp_path / "results.yaml")["devices"] == [first, "cuda:0 (Card)"]


def test_run_and_track_record_their_device(unbroken, tmp_path):
    cender.track(unbroken, out=tmp_path, tracker="cpd", device="cpu")
    for folder in (unbroken, tmp_path):
        (device,) = read_manifest(folder / "results.yaml")["devices"]
        assert device.startswith("cpu (")


@pytest.mark.slow
def test_a_killed_run_holds_its_folder_until_it_dies_and_resumes_to_the_same_bytes(
    tiny, unbroken, tmp_path, performed
):
    command = [sys.executable, "-c", HALTING, "run", f"input={tiny}", f"out={tmp_path}", *WORDS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "halted\n"
            for verb in (cender.run, cender.detect):
                with pytest.raises(CenderError, match="Another cender is writing"):
                    verb(tiny, out=tmp_path, overwrite=True)
        finally:
            process.kill()
    assert not list(tmp_path.glob("*.*[lv]"))
    cender.run(tiny, out=tmp_path, **IN_CHUNKS)
    assert performed == ["measured"] * 2
    assert contents(tmp_path) == contents(unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("saves", [1, 3, 7])
def test_a_full_disk_is_named_and_costs_one_step(tiny, unbroken, tmp_path, performed, saves):
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert "repeat the command to resume" in stopped(cender.run, tiny, tmp_path, saves, full)
    cender.run(tiny, out=tmp_path, **IN_CHUNKS)
    assert len(performed) == sum(STEPS.values()) + 1
    assert all(performed.count(kind) >= count for kind, count in STEPS.items())
    assert contents(tmp_path) == contents(unbroken)


def test_a_run_that_saved_nothing_leaves_nothing(tiny, tmp_path):
    stopped(cender.run, tiny, tmp_path / "r", 0)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_damaged_chunk_is_done_again(tiny, unbroken, tmp_path, performed):
    stopped(cender.run, tiny, tmp_path, 3)
    cut, flipped, _ = sorted(tmp_path.glob("unfinished-*/*"))
    cut.write_bytes(cut.read_bytes()[:900])
    flipped.write_bytes(flipped.read_bytes().replace(b"\x02\0\0\0\0\0\0\0", b"\x05\0\0\0\0\0\0\0"))
    performed.clear()
    cender.run(tiny, out=tmp_path, **IN_CHUNKS)
    assert performed.count("detected") == 2
    assert contents(tmp_path) == contents(unbroken)


@pytest.mark.slow
def test_detect_and_extract_resume_too(tiny, unbroken, tmp_path, performed):
    for verb, saves, more in ((cender.detect, 2, {}), (cender.extract, 3, {"neurons": unbroken})):
        cut, whole = (tmp_path / verb.__name__ / name for name in ("cut", "whole"))
        verb(tiny, out=whole, **IN_CHUNKS, **more)
        stopped(verb, tiny, cut, saves, **more)
        performed.clear()
        verb(tiny, out=cut, **IN_CHUNKS, **more)
        assert len(performed) == 1
        assert contents(cut) == contents(whole)


@pytest.mark.slow
def test_results_do_not_depend_on_the_size_of_chunks(tiny, unbroken, tmp_path):
    cender.run(tiny, out=tmp_path, device="cpu")
    assert tables_in(tmp_path) == tables_in(unbroken)


@pytest.mark.slow
def test_a_finished_run_is_returned_as_it_was_without_any_work(tiny, tmp_path, performed):
    first = cender.run(tiny, out=tmp_path)
    performed.clear()
    again = cender.run(tiny, out=tmp_path)
    assert (performed, again.ids_from) == ([], first.ids_from)
    assert again.tables().keys() == first.tables().keys()
    for name, table in first.tables().items():
        pd.testing.assert_frame_equal(again.tables()[name], table, check_exact=True)


@pytest.mark.slow
def test_warnings_of_saved_steps_are_given_again(tiny, tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(
            "cender.tracking.tables.warn_of_odd_spacing", lambda _: steps.log.warning("odd")
        )
        stopped(cender.run, tiny, tmp_path, 4)
    caplog.clear()
    cender.run(tiny, out=tmp_path, **IN_CHUNKS)
    assert "odd" in caplog.messages


def test_resuming_on_another_kind_of_device_is_not_silent(tiny, tmp_path, monkeypatch, caplog):
    for precision in (torch.bfloat16, torch.float32):
        monkeypatch.setattr("cender.detection.module.choose_dtype", lambda *_, its=precision: its)
        if precision == torch.bfloat16:
            stopped(cender.detect, tiny, tmp_path, 1)
    cender.detect(tiny, out=tmp_path, **IN_CHUNKS)
    assert "round differently" in caplog.text


def test_other_settings_never_take_over_unfinished_work(tiny, tmp_path, performed):
    stopped(cender.detect, tiny, tmp_path, 2)
    before, other = contents(tmp_path), {"detector.threshold": 0.6, **IN_CHUNKS}
    with pytest.raises(CenderError, match="unfinished run with other settings"):
        cender.detect(tiny, out=tmp_path, **other)
    assert contents(tmp_path) == before
    performed.clear()
    cender.detect(tiny, out=tmp_path, overwrite=True, **other)
    assert len(performed) == 3
    assert not list(tmp_path.glob("unfinished-*"))


@pytest.fixture
def large(tiny, tmp_path, monkeypatch):
    """A recording of which digests see only samples, and a way to change it between them."""
    monkeypatch.setattr(digests, "SAMPLE_BYTES", 16)
    monkeypatch.setattr(digests, "SAMPLES", 2)
    path = shutil.copy(tiny, tmp_path / "large.tif")

    def blank_a_volume():
        before, pixels = digests.file_digest(path), tifffile.memmap(path)
        pixels[1] = 100
        pixels.flush()
        os.utime(path)
        assert digests.file_digest(path) == before

    return path, blank_a_volume


def test_an_input_that_changed_unseen_is_not_mixed_with_its_past(large, tmp_path):
    path, change = large
    stopped(cender.detect, path, tmp_path / "r", 2)
    change()
    with pytest.raises(CenderError, match="other settings or data"):
        cender.detect(path, out=tmp_path / "r", **IN_CHUNKS)


@pytest.mark.slow
def test_an_input_that_changed_unseen_neither_keeps_nor_replaces_results(
    large, tmp_path, performed
):
    (path, change), out = large, tmp_path / "r"
    cender.run(path, out=out)
    os.utime(path)
    cender.run(path, out=out)  # a new date alone does no harm
    before = tables_in(out)
    change()
    with pytest.raises(CenderError, match="The input is not the one that gave"):
        cender.run(path, out=out)
    assert tables_in(out) == before
    performed.clear()
    assert 1 not in set(cender.run(path, out=out, overwrite=True).neurons["t"])
    assert not performed
