"""Taking one channel's light out of the others that it spills into."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cender.core.errors import CenderError

# By the roles of two channels: the light that the second gets for each count in the first.
Shares = Mapping[tuple[str, str], float]

MIN_CONTROL_SAMPLES, MIN_CONTROL_SNR = 20, 10.0
MIN_DETERMINANT = 0.1  # of the mixing; below it, unmixing would return mostly noise


def _invert(shares: Shares) -> pd.DataFrame:
    """Return the weight of each measured channel (columns) in each pure one (rows)."""
    roles = sorted({role for pair in shares for role in pair})
    mixing = np.eye(len(roles))
    for (source, target), share in shares.items():
        mixing[roles.index(target), roles.index(source)] = share
    if np.linalg.det(mixing) < MIN_DETERMINANT:
        raise CenderError(
            "With traces.bleed_through, the channels are too alike to be told apart; give shares "
            "such as 0.2, not percent."
        )
    return pd.DataFrame(np.linalg.inv(mixing), roles, roles)


def require_separable(shares: Shares) -> None:
    _invert(shares)


def unmix_channels(intensities: pd.DataFrame, shares: Shares) -> pd.DataFrame:
    """Return the intensities with each channel's signal, and its error, of its own light alone."""
    columns = {}
    for role, row in _invert(shares).iterrows() if shares else ():
        weights = row[row.abs() > 1e-12]  # so that an empty sample spoils only what it must
        signals, errors = (
            intensities[[f"{source}_{part}" for source in weights.index]].to_numpy()
            for part in ("signal", "error")
        )
        columns[f"{role}_signal"] = signals @ weights.to_numpy()
        columns[f"{role}_error"] = np.sqrt(errors**2 @ weights.to_numpy() ** 2)
    return intensities.assign(**columns)


def estimate_share(control: pd.DataFrame, source: str, target: str, name: str) -> float:
    """Return the bleed-through in the intensities of an animal without the target's fluorophore."""
    signal, spilt = control[f"{source}_signal"], control[f"{target}_signal"]
    usable = (signal > MIN_CONTROL_SNR * control[f"{source}_error"]) & spilt.notna()
    if usable.sum() < MIN_CONTROL_SAMPLES:
        raise CenderError(
            f"{name} has {usable.sum()} samples that are bright enough to show bleed-through, and "
            f"{MIN_CONTROL_SAMPLES} are needed; check the channels, or give the share itself."
        )
    return max(float((spilt / signal)[usable].median()), 0)
