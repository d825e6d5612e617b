from itertools import chain

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from cender.core import sections
from cender.core.results import Results
from cender.core.sections import SECTION_VOLUMES, SplitResults, Spool, split_recording


@given(st.integers(1, 30_000))
def test_sections_cover_each_volume_once_and_are_about_equal(length):
    parts = split_recording(length)
    lengths = [len(part) for part in parts]
    assert [*chain(*parts)] == [*range(length)]
    assert max(lengths) <= min(SECTION_VOLUMES, min(lengths) + 1)
    assert len(parts) == 1 or min(lengths) >= SECTION_VOLUMES // 2


def test_a_spool_returns_its_items_in_order_from_disk_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "MAX_HELD_BYTES", 1000)
    spool = Spool(tmp_path)
    for index in (2, 0, 1):
        spool[index] = np.full(500, index)
    assert [item.sum() for item in spool] == [0, 500, 1000] and spool[-1][0] == 2
    del spool
    assert not list(tmp_path.iterdir())


def split(*tables):
    empty = SplitResults([range(5 * n, 5 * n + 5) for n in range(len(tables))], {}, Results())
    return empty.with_tables(Results(neurons=pd.DataFrame(t, columns=["t", "id"])) for t in tables)


def test_an_empty_section_does_not_change_the_types_of_the_whole():
    neurons = split([], [(5, 1)], [(10, 2)]).join().neurons
    assert neurons.to_numpy().tolist() == [[5, 1], [10, 2]] and (neurons.dtypes == "int64").all()


def test_rows_of_other_volumes_take_their_place_in_time():
    both = split([(0, 9), (0, 1), (4, 1)], [(5, 1)]).interleave(split([(2, 1)], []))
    assert both.join().neurons.to_numpy().tolist() == [[0, 9], [0, 1], [2, 1], [4, 1], [5, 1]]


def test_a_sample_is_small_but_has_an_id_that_one_volume_has(monkeypatch):
    monkeypatch.setattr(sections, "SAMPLE_VOLUMES", 2)
    whole = split([(t, 1) for t in range(5)], [*((t, 1) for t in range(5, 10)), (9, 7)])
    for seed in range(5):
        neurons = whole.sample(seed).neurons
        assert set(neurons["id"]) == {1, 7} and neurons["t"].nunique() <= 4
