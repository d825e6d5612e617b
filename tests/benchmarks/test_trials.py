import numpy as np
import pandas as pd

from cender.benchmarks.parts.trackers import score_links
from cender.benchmarks.trials import rename_new_ids, score_nearby


def test_only_made_up_numbers_are_renamed_and_only_to_ids_that_were_not_taught():
    # 1 and 2 are swapped, 50 is on a taught id, 51 is on an untaught one, and 4 is a lucky number.
    answers = pd.DataFrame({"id": [1, 2, 3, 7, 4, 8, 8, 9], "given": [2, 1, 50, 51, 4, 4, 4, -1]})
    renamed = rename_new_ids(answers, pd.Series([1, 2, 3, -1]))["given"]
    assert list(renamed[:2]) == [2, 1] and renamed[7] == -1
    assert list(np.flatnonzero(renamed == answers["id"])) == [3, 5, 6]


def test_linked_rows_without_ids_do_not_agree():
    answers = pd.DataFrame({"own": [5, 5, 6, -1, -1], "confidence": [1, 0.9, 0.2, np.nan, np.nan]})
    links = pd.DataFrame({"row": [0, 1, 3, 0], "other_row": [1, 2, 4, 3]})
    assert score_links(answers, links) == {
        "agreement": 0.25,
        "identified": 0.5,
        "agreement_identified": 0.5,
        "confident": 0.25,
        "agreement_confident": 1,
    }


def test_an_id_is_nearby_if_its_own_volume_has_it_within_5_um():
    # 1 is exact, 2 is 4 µm off, 3 is 6 µm off, and 4 is given in another volume only.
    rows = [(0, 1, 1, 0), (0, 2, -1, 20), (0, -1, 2, 24), (0, 3, -1, 40), (0, -1, 3, 46)]
    rows += [(0, 4, -1, 60), (1, -1, 4, 60)]
    answers = pd.DataFrame(rows, columns=["t", "id", "given", "z"]).assign(x=0.0, y=0.0)
    assert score_nearby(answers) == 0.5
