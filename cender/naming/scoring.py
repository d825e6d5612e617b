"""Scoring every name for each nucleus of one head, with warnings about the input."""

from itertools import permutations

import numpy as np

from cender.core.types import Array
from cender.naming.atlas import UNCERTAIN_SIGN, Atlas, clean_names, find_rows
from cender.naming.decision import NameScores
from cender.naming.heads import Head, normalise_colours, rank_colours
from cender.naming.matching import HeadFit, HeadFitter, score_colours
from cender.naming.published.matching import match
from cender.naming.settings import NamingSettings
from cender.naming.variation import Variation

MIN_NUCLEI, MAX_NUCLEI = 20, 1000
LOW_CONFIDENCE = 0.5
CLEAR_MIRROR_LEAD = 12.0  # log likelihood
CLEAR_COLOUR_LEAD = 0.1  # the same, for each nucleus
TYPICAL_SIZES = (0.6, 1.6)  # of the atlas's


def _check_colours(head: Head, atlas: Atlas, warnings: list[str]) -> Array | None:
    if head.colours is None:
        return None
    read = head.colours[np.isfinite(head.colours).all(axis=1)]
    if atlas.colours is None:
        warnings.append("The atlas has no colours, so positions alone are used.")
    elif len(read) < MIN_NUCLEI or not np.ptp(read, axis=0).all():
        warnings.append("Too few colours are given, or one never varies; positions alone are used.")
    else:
        return head.colours
    return None


def _check_given_names(names: Array, given: Array) -> list[str]:
    is_certain = np.array([name != "" and UNCERTAIN_SIGN not in name for name in names], bool)
    if not len(unused := names[is_certain & (given < 0)]):
        return []
    return [
        f"{len(unused)} given name(s), such as {unused[0]}, are not in the atlas or occur twice. "
        "They are kept, but guide nothing. To have those nuclei named, clear their `name`."
    ]


def _suggest_colour_order(fit: HeadFit, model: Variation, colours: Array) -> str | None:
    """Return an order such as `b,g,r`, if it would clearly fit better as red, green and blue."""
    expected, shares = model.prior(), fit.match.probabilities / len(colours)
    fits = {
        order: (shares * score_colours(expected, colours[:, order])[0]).sum()
        for order in permutations(range(3))
    }
    best = max(fits, key=fits.__getitem__)
    clear = fits[best] - fits[0, 1, 2] > CLEAR_COLOUR_LEAD
    return ",".join("rgb"[column] for column in best) if clear else None


def _score_by_model(
    head: Head, colours: Array | None, atlas: Atlas, mirrored: bool | None, warnings: list[str]
) -> NameScores:
    colours = None if colours is None else normalise_colours(colours)
    fitter = HeadFitter(atlas, colours, find_rows(clean_names(head.names), atlas.names))
    fit = fitter.fit(head.positions)
    confidence = fit.confidence
    if confidence < LOW_CONFIDENCE:
        warnings.append(
            "It fits the atlas poorly, so no name is sure. Check that it is one whole head, with "
            "x, y and z all in µm."
        )
    else:
        if fitter.measure_mirror_lead(fit) > CLEAR_MIRROR_LEAD:
            warnings.append(
                "Its mirror image fits clearly better, so left and right may be swapped. Check "
                f"whether it needs mirrored={str(not mirrored).lower()} (docs/naming.md)."
            )
            confidence *= LOW_CONFIDENCE if mirrored is None else 1
        model = atlas.colours
        if model and colours is not None and (order := _suggest_colour_order(fit, model, colours)):
            warnings.append(
                f"Its colours would fit better in the order {order}. Red must be mNeptune2.5, "
                "green CyOFP1 and blue mTagBFP2."
            )
            confidence *= LOW_CONFIDENCE
        size = np.sqrt(head.positions.var(0).sum() / fit.pose.positions.var(0).sum())
        if not TYPICAL_SIZES[0] < size < TYPICAL_SIZES[1]:
            warnings.append(f"It is {size:.1f} times the atlas's size; check the units.")
    return NameScores(confidence * fit.match.probabilities, fit.match.log_odds)


def score_names(
    head: Head, atlas: Atlas, settings: NamingSettings, mirrored: bool | None
) -> tuple[NameScores, list[str]]:
    """Return the scores, and warnings as sentences. `mirrored` is None if the user has not said."""
    head, warnings = head.mirrored() if mirrored else head, list[str]()
    colours = _check_colours(head, atlas, warnings)
    warnings += _check_given_names(head.names, find_rows(clean_names(head.names), atlas.names))
    if settings.method == "cender":
        return _score_by_model(head, colours, atlas, mirrored, warnings), warnings
    ranked = None if colours is None else np.nan_to_num(rank_colours(colours), nan=0.5)
    medians = atlas.median_positions, head.positions, atlas.median_colours, ranked
    found = match(settings.method, *medians, settings.published)
    return NameScores(np.full(found.costs.shape, np.nan), -found.costs, found.rows), warnings
