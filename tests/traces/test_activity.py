from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from cender.config import load_config
from cender.traces import activity
from cender.traces.activity import compute_traces, denoise
from tests.traces.scenes import CENTRE, change, extracted, movie, table

VOLUMES, NEURONS = 600, 12


def traces(red, green, error=0.0, **settings):
    t, ids = np.indices(green.shape).reshape(2, -1)
    columns = {"t": t, "id": ids, "activity": 0, "reference_error": error, "flag": np.nan}
    columns |= {"reference_signal": (red + 0 * green).ravel(), "activity_signal": green.ravel()}
    settings = load_config({"traces": settings}).traces
    return compute_traces(
        pd.DataFrame(columns).dropna(subset="activity_signal"), len(green), settings
    )


def events(rng):
    onsets = rng.random((VOLUMES, NEURONS)) < 0.02
    return 1 + 6 * gaussian_filter1d(onsets.astype(float), 2, axis=0)


@pytest.mark.parametrize("slowness", [0.1, 4])
@pytest.mark.parametrize("motion", [0.03, 0.1])
def test_the_denoised_ratio_beats_both_the_ratio_and_no_ratio(slowness, motion):
    rng = np.random.default_rng(0)
    artefact = gaussian_filter1d(rng.normal(size=(VOLUMES, NEURONS)), slowness, axis=0)
    artefact, activity = 1 + motion * artefact / artefact.std(), events(rng)
    red, green = rng.normal(100 * artefact, 6), rng.normal(100 * artefact * activity, 3)
    green[rng.random(green.shape) < 0.05] = np.nan
    found = {kind: traces(red, green, 6.0, motion=kind) for kind in (None, "ratio", "denoised")}
    errors = {kind: ((1 + it) / activity).std().mean() for kind, it in found.items()}
    assert errors["denoised"] < 0.97 * min(errors["ratio"], errors[None])
    assert (found["denoised"].isna() == np.isnan(green)).all(axis=None)


def test_without_noise_the_denoised_ratio_is_the_ratio_and_activity_is_not_smoothed():
    red, activity = np.array([500, 900, 300, 500, 700.0]), np.array([1, 1, 3, 1, 1])
    recording = movie(CENTRE, red, red * activity)
    trace = extracted(recording, table([CENTRE], 5), motion="denoised").traces[0]
    assert list(trace) == pytest.approx(activity - 1, abs=0.01)


@given(st.integers(0, 999), st.integers(1, 40), st.floats(0, 1e3))
def test_a_denoised_signal_stays_within_its_samples(seed, volumes, error):
    signals = pd.DataFrame(np.random.default_rng(seed).lognormal(0, 2, (volumes, 2)))
    signals[1] = np.nan
    smooth = denoise(signals, signals * 0 + error)
    assert smooth[0].between(0.999 * signals[0].min(), 1.001 * signals[0].max()).all()
    assert smooth[1].isna().all()


@pytest.mark.parametrize(("kind", "spread"), [("shared", 0), (True, 0), ("each", 0.5)])
def test_bleaching_goes_and_activity_stays(kind, spread):
    rng = np.random.default_rng(2)
    activity, t = events(rng), np.arange(VOLUMES)[:, None] / VOLUMES
    red, green = (
        np.exp(-0.2 * t),
        activity * np.exp(-t * rng.uniform(1 - spread, 1 + spread, NEURONS)),
    )
    green[100:250, 0] = np.nan
    assert (traces(red, green) - change(activity)).abs().mean(axis=None) > 0.2
    assert (traces(red, green, bleaching=kind) - change(activity)).abs().mean(axis=None) < 0.01


def test_a_shared_decay_spares_one_neuron_s_slow_change():
    green = np.ones((VOLUMES, NEURONS))
    green[:, 0] = np.linspace(1, 3, VOLUMES)
    assert traces(1, green, bleaching="shared").to_numpy() == pytest.approx(change(green))


def test_a_recording_too_short_to_show_bleaching_is_left_as_it_is(caplog):
    green = np.array([[4.0], [3], [2]])
    assert traces(1, green, bleaching="each").to_numpy() == pytest.approx(change(green))
    assert "Bleaching is not corrected" in caplog.text


@given(st.integers(0, 1000))
def test_live_activity_is_that_of_the_latest_samples_alone(seed):
    rng, settings = np.random.default_rng(seed), load_config().traces
    signals = np.where(rng.random((12, 5)) < 0.3, np.nan, rng.uniform(1, 3, (12, 5)))
    with patch.object(activity, "LIVE_BASELINE_VOLUMES", 7):
        running = activity.RunningActivity(settings)
        for t, row in enumerate(signals):
            ids = rng.permutation(np.flatnonzero(np.isfinite(row)))
            samples = pd.DataFrame({"id": ids, "reference_signal": row[ids], "flag": np.nan})
            baselines = pd.DataFrame(signals[max(t - 6, 0) : t + 1]).quantile(0.2).to_numpy()
            assert running.add(samples) == pytest.approx((row / baselines - 1)[ids], abs=1e-5)
