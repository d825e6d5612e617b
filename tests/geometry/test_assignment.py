import itertools
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.assignment import (
    match_by_gain,
    match_closest_within,
    match_ids,
    match_most_within,
    match_probabilities,
)


@given(st.integers(0, 4), st.integers(0, 4), st.integers(0, 10**6))
def test_gain_equals_that_of_exhaustive_search(height, width, seed):
    gain = np.random.default_rng(seed).normal(size=(height, width))
    square = np.zeros((4, 4))
    square[:height, :width] = gain.clip(0)
    best = max(square[range(4), order].sum() for order in permutations(range(4)))
    rows, columns = match_by_gain(gain)
    assert gain[rows, columns].sum() == pytest.approx(best)
    assert len(set(rows)) == len(set(columns)) == len(rows)


def test_most_pairs_and_closest_pairs_differ_on_a_shifted_chain():
    first, second = np.array([[0.0], [2.9]]), np.array([[2.9], [5.8]])
    assert [list(side) for side in match_most_within(first, second, 3)] == [[0, 1], [0, 1]]
    assert [list(side) for side in match_closest_within(first, second, 3)] == [[1], [0]]


def test_nothing_matches_beyond_the_radius():
    assert len(match_most_within(np.zeros((1, 3)), np.full((1, 3), 2.0), 3)[0]) == 0


@given(st.integers(1, 3), st.integers(1, 4), st.integers(0, 10**6))
def test_pair_probabilities_are_near_those_from_listing_every_matching(rows, columns, seed):
    log_odds = np.random.default_rng(seed).normal(-1, 1, (rows, columns))
    exact, total = np.zeros((rows, columns)), 0
    for choice in itertools.product(range(-1, columns), repeat=rows):
        pairs = [(row, column) for row, column in enumerate(choice) if column >= 0]
        if len({column for _, column in pairs}) == len(pairs):
            weight = np.exp(sum(log_odds[pair] for pair in pairs))
            total += weight
            for pair in pairs:
                exact[pair] += weight
    assert match_probabilities(log_odds) == pytest.approx(exact / total, abs=0.05)


def test_a_renaming_is_one_to_one_and_ignores_unknown_ids():
    old, new = np.array([5, 5, 5, 7, 7, 9, -1, 8]), np.array([1, 1, 2, 1, 3, -1, 4, 1])
    assert match_ids(old, new) == {5: 1, 7: 3}
    assert match_ids(old[:0], new[:0]) == {}
