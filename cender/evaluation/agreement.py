"""How well two runs on one recording agree, when only their rounding should differ."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cender.evaluation.scores import VolumePair, rename_traces, score_centres, score_identities
from cender.geometry.assignment import match_closest_within

RADIUS = 2.0  # µm within which two centres are of the same nucleus
PERCENTILE = 90  # a nucleus near a threshold may go either way, so the worst few do not count
LEAST = {"same_detections": 0.95, "same_neurons": 0.95, "same_ids": 0.9}
MOST = {"detection_distance": 0.3, "centre_distance": 0.3, "trace_difference": 0.05}


def _upper_percentile(values: Sequence[float]) -> float:
    return float(np.percentile(values, PERCENTILE)) if len(values) else np.inf


def _measure_distances(pairs: Sequence[VolumePair]) -> list[float]:
    distances = []
    for found, expected in pairs:
        rows, partners = match_closest_within(found.positions, expected.positions, RADIUS)
        offsets = found.positions[rows] - expected.positions[partners]
        distances += np.linalg.norm(offsets, axis=1).tolist()
    return distances


def _measure_differences(traces: pd.DataFrame, expected: pd.DataFrame) -> list[float]:
    """Values above 1 count by their ratio, since a baseline near zero makes them vast."""
    differences = ((traces - expected).abs() / expected.abs().clip(lower=1)).to_numpy(float)
    return differences[np.isfinite(differences)].tolist()


def measure_agreement(
    detections: Sequence[VolumePair],
    neurons: Sequence[VolumePair],
    traces: pd.DataFrame,
    expected_traces: pd.DataFrame,
) -> dict[str, float]:
    """Compare a run with the expected one, which is the second of each pair.

    Ids are matched one to one first, since one nucleus more or less renumbers the others.
    """
    renamed = rename_traces(traces, neurons, RADIUS)
    return {
        "same_detections": score_centres(detections, RADIUS)["f1_centres"],
        "detection_distance": _upper_percentile(_measure_distances(detections)),
        "same_neurons": score_centres(neurons, RADIUS)["f1_centres"],
        "same_ids": score_identities(neurons, RADIUS, rename=True)["top1"],
        "centre_distance": _upper_percentile(_measure_distances(neurons)),
        "trace_difference": _upper_percentile(_measure_differences(renamed, expected_traces)),
    }


def judge_agreement(measures: dict[str, float]) -> tuple[bool, str]:
    """Return whether the measures are all within their bounds, and a verdict for the user."""
    faults = {name: f"below {bound}" for name, bound in LEAST.items() if measures[name] < bound}
    faults |= {name: f"above {bound}" for name, bound in MOST.items() if measures[name] > bound}
    if not faults:
        return True, "They agree."
    verdict = f"They disagree: {', '.join(f'{name} is {how}' for name, how in faults.items())}."
    if faults.keys().isdisjoint({"same_detections", "detection_distance"}):
        verdict += (
            " The detections agree, and a recording that is hard to track magnifies any rounding, "
            "so check simulated volumes too, without input=."
        )
    return False, verdict
