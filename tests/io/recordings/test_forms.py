"""One recording in every supported form."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cender
from cender.inputs.recording import is_recording, split_recordings
from tests.helpers import VOXEL, small_animal
from tests.io.recordings.forms import (
    FORMS,
    PER_MICROMETRE,
    SIZE,
    VOLUMES,
    Style,
    configured,
    opened,
    whole,
)

TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"]
STYLES = st.builds(
    Style,
    st.permutations("TCZYX").map("".join),
    st.builds(str.__add__, st.sampled_from("<>"), st.sampled_from(TYPES)),
    st.sampled_from(list(PER_MICROMETRE)),
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return {
        name: write(tmp_path_factory.mktemp("w"), VOLUMES, Style()) for name, write in FORMS.items()
    }


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=8)
@given(style=STYLES, length=st.sampled_from([3, 1]))
def test_any_order_type_and_unit_gives_the_same_voxels(tmp_path_factory, form, style, length):
    folder = tmp_path_factory.mktemp("form") / "wörm [1] {a,b}"
    folder.mkdir()
    source, given = FORMS[form](folder, VOLUMES[:length], style)
    assert np.array_equal(whole(source, given), VOLUMES[:length])
    with opened(source, given) as recording:
        assert recording.voxel_size == VOXEL


@pytest.fixture(scope="module")
def animal():
    """One volume, and its neurons. Its values fit every number type."""
    volume = (small_animal()[0][:1] / 10).round().clip(0, 127)
    volume[:, 1] = volume[:, 1, ::-1, ::-1]
    neurons = cender.detect(volume, **SIZE).neurons
    assert len(neurons) == 14
    return volume, neurons


@pytest.mark.parametrize(("number", "form"), list(enumerate(FORMS)))
def test_every_form_gives_the_same_neurons(tmp_path, animal, number, form):
    order = "".join(np.random.default_rng(number).permutation(list("TCZYX")))
    style = Style(order, "<>"[number % 2] + TYPES[number % len(TYPES)], "nanometer")
    source, given = FORMS[form](tmp_path, animal[0], style)
    pd.testing.assert_frame_equal(cender.detect(source, **given).neurons, animal[1])


@pytest.mark.parametrize("form", FORMS)
def test_each_is_one_recording_that_names_its_files(saved, form):
    source, given = saved[form]
    assert is_recording(source)
    assert split_recordings(source, configured(**given)) == [source]
    folder = source if source.is_dir() else source.parent
    with opened(source, given) as recording:
        unnamed = {
            path.name
            for path in folder.rglob("*")
            if path.is_file() and not {path, *path.parents} & set(recording.files)
        }
        assert folder not in recording.files
    assert unnamed <= {"metadata.json", ".zgroup"}


@pytest.mark.slow
def test_every_form_is_read_by_a_spawned_worker_and_by_threads_at_once(saved):
    sources, given = zip(*saved.values(), strict=True)
    spawn = multiprocessing.get_context("spawn")
    with (
        opened(*saved["zephir"]),  # the parent's handle must not be in the way
        ProcessPoolExecutor(1, mp_context=spawn) as worker,
        ThreadPoolExecutor(4) as threads,
    ):
        read = [*worker.map(whole, sources, given), *threads.map(whole, sources, given)]
    assert all(np.array_equal(volumes, VOLUMES) for volumes in read)
