"""Correlating traces with behaviour, with a test that allows for how slowly both change."""

import numpy as np
import pandas as pd
from scipy import signal, stats

from cender.core.types import Array

MIN_SAMPLES = 20  # that a trace and a measure share
NEAR_SHIFTS = 0.05  # share of the recording; shifts this short still hold the true correlation
# Share of the recording, as the width of a Gaussian. What is slower happens too few times in one
# recording to be evidence, and would hide what is quicker.
DRIFT_WIDTH = 0.05


def _standardise(values: Array) -> tuple[Array, Array]:
    """Return (T, N) values about their means, 0 where missing, and 1 where they are present."""
    present = np.isfinite(values)
    masked = np.ma.masked_array(np.where(present, values, 0), ~present)
    return ((masked - masked.mean(axis=0)) / masked.std(axis=0)).filled(0), present.astype(float)


def rank_without_drift(values: Array) -> Array:
    """Return the ranks of (T, N) values, less their slow mean. Gaps stay, and take no part.

    Without ranks, one chance meeting of a rare event and a spike would count as strong evidence.
    """
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    (scaled, present), width = _standardise(ranks), DRIFT_WIDTH * len(values)
    kernel = signal.windows.gaussian(2 * round(4 * width) + 1, width)[:, None]
    sums, weights = (signal.fftconvolve(part, kernel, "same", axes=0) for part in (scaled, present))
    return np.where(present, scaled - sums / np.maximum(weights, 0.5), np.nan)


def correlate_shifted(traces: Array, measure: Array) -> tuple[Array, Array]:
    """Return Pearson's r of each of (T, N) traces with the (T,) measure, and the samples in it.

    Row s is for the measure shifted by s volumes, with its end wrapped round. Gaps are left out.
    """
    (x, has_x), (y, has_y) = _standardise(traces), _standardise(measure[:, None])
    (fx, fxx, fn), (fy, fyy, fm) = (
        np.fft.rfft(np.array([values, values**2, present]), axis=1)
        for values, present in ((x, has_x), (y, has_y))
    )
    pairs = (fn, fm), (fx, fm), (fn, fy), (fxx, fm), (fn, fyy), (fx, fy)
    count, sx, sy, sxx, syy, sxy = (np.fft.irfft(a * b.conj(), len(x), axis=0) for a, b in pairs)
    count = np.rint(count).clip(1)
    var_x, var_y = sxx - sx**2 / count, syy - sy**2 / count
    usable = (count >= MIN_SAMPLES) & (np.minimum(var_x, var_y) > 1e-9 * count)
    r = (sxy - sx * sy / count) / np.sqrt(np.where(usable, var_x * var_y, np.nan))
    return r.clip(-1, 1), count


def _test_measure(traces: Array, measure: Array) -> dict[str, Array]:
    """Judge r by its spread over the shifts, which break the link but keep both series' rhythm."""
    r, count = correlate_shifted(traces, rank_without_drift(measure[:, None])[:, 0])
    near = max(round(NEAR_SHIFTS * len(r)), 1)
    null, counts = (np.ma.masked_invalid(values[near : len(r) - near + 1]) for values in (r, count))
    # Where gaps leave a shift more samples than the true pairing has, its r spreads less.
    variance = ((null**2 * np.maximum(counts / count[0], 1)).mean(axis=0)).filled(np.nan)
    independent = np.minimum(1 + 1 / np.maximum(variance, 1e-12), count[0])
    freedom = np.maximum(independent - 2, 1e-3)
    t = np.abs(r[0]) * np.sqrt(freedom / np.maximum(1 - r[0] ** 2, 1e-12))
    return {
        "p": 2 * stats.t.sf(t, freedom),
        "tested_r": r[0],
        "independent_samples": independent,
    }


def correlate_with_behaviour(
    traces: pd.DataFrame, measures: pd.DataFrame, false_discovery_rate: float
) -> pd.DataFrame:
    """Return a row for each id and measure. Both tables have a row for each volume, in order."""
    covered = np.flatnonzero(measures.notna().any(axis=1) & traces.notna().any(axis=1))
    span = slice(covered[0], covered[-1] + 1) if len(covered) else slice(None)
    values = traces.to_numpy(float)[span]
    steady, parts = rank_without_drift(values), []
    for name, column in measures.items():
        measure = column.to_numpy(float)[span]
        plain = {
            "id": traces.columns,
            "behaviour": name,
            "r": correlate_shifted(values, measure)[0][0],
        }
        parts.append(pd.DataFrame(plain | _test_measure(steady, measure)))
    table = pd.concat(parts)
    table = table.sort_values("id", kind="stable", ignore_index=True)
    q, tested = np.full(len(table), np.nan), table["p"].notna().to_numpy()
    q[tested] = stats.false_discovery_control(table["p"][tested]) if tested.any() else []
    table.insert(4, "significant", q <= false_discovery_rate)
    table.insert(5, "q", q)
    return table
