import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

from cender.traces.correlation import correlate_shifted, correlate_with_behaviour


def slow_noise(rng, volumes, count, memory=0.95):
    return lfilter([1], [1, -memory], rng.normal(size=(volumes + 200, count)), axis=0)[200:]


@given(st.integers(0, 10**6), st.integers(0, 59))
def test_each_shift_is_pearsons_r_over_the_samples_that_both_have(seed, shift):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((60, 4)) < 0.15, np.nan, rng.normal(5, 3, (60, 4)))
    r, _ = correlate_shifted(values[:, 1:], values[:, 0])
    expected = pd.DataFrame(values[:, 1:]).corrwith(pd.Series(np.roll(values[:, 0], shift)))
    np.testing.assert_allclose(r[shift], expected, atol=1e-9)


@pytest.mark.parametrize(("memory", "gaps"), [(0, 0), (0.9, 0), (0.99, 0), (1, 0), (0.95, 0.4)])
def test_unrelated_series_are_significant_no_more_often_than_promised(memory, gaps):
    rng = np.random.default_rng(0)
    traces, measures = (pd.DataFrame(slow_noise(rng, 600, n, memory)) for n in (100, 20))
    traces, measures = (
        it.mask(slow_noise(rng, 600, it.shape[1]) > 3.2 * stats.norm.isf(gaps))
        for it in (traces, measures)
    )
    table = correlate_with_behaviour(traces, measures, 0.05)
    assert 0.02 < (table["p"] < 0.05).mean() < 0.075
    assert table["significant"].mean() < 0.002


def test_rare_spikes_that_meet_by_chance_are_not_significant():
    rng = np.random.default_rng(0)
    spikes = lfilter([1], [1, -0.85], rng.random((800, 170)) < 4 / 800, axis=0)
    values = pd.DataFrame(rng.normal(spikes, 0.05))
    table = correlate_with_behaviour(values.iloc[:, :150], values.iloc[:, 150:], 0.05)
    assert (table["p"] < 0.001).mean() < 0.003


def test_tuned_neurons_are_found_under_bleaching_and_the_others_are_not():
    rng = np.random.default_rng(1)
    velocity, traces = slow_noise(rng, 800, 1, 0.9), slow_noise(rng, 800, 60, 0.9)
    traces[:, :10] += velocity * np.resize([1, -1], 10)
    traces -= np.linspace(0, 30, 800)[:, None]
    measures = pd.DataFrame({"velocity": velocity[:, 0], "time": np.arange(800.0) ** 0.8})
    table = correlate_with_behaviour(pd.DataFrame(traces), measures, 0.05)
    tuned = table[table["significant"] & (table["behaviour"] == "velocity")]
    assert set(range(10)) <= set(tuned["id"]) and len(tuned) <= 11
    assert list(np.sign(tuned["tested_r"][:4])) == [1, -1, 1, -1]
    with_time = table[table["behaviour"] == "time"]
    assert (with_time["r"] < -0.8).all() and with_time["significant"].mean() < 0.1


def test_a_constant_or_nearly_empty_trace_is_not_tested():
    rng = np.random.default_rng(2)
    traces = pd.DataFrame({0: 0.3, 1: np.nan, 2: rng.normal(size=100), 3: rng.normal(size=100)})
    traces.loc[10:, 2] = np.nan
    table = correlate_with_behaviour(traces, pd.DataFrame({"own": traces[3], "flat": 1.1}), 0.05)
    assert list(table["p"].notna()) == list(table["significant"]) == [False] * 6 + [True, False]
