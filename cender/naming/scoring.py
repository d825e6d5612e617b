"""The chance of each name for each nucleus of one head, and what is amiss with the head."""

from itertools import permutations

import numpy as np

from cender.core.types import Array
from cender.naming.atlas import UNCERTAIN_SIGN, Atlas
from cender.naming.decision import NameScores, find_given_cells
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


def _check_colours(head: Head, atlas: Atlas, concerns: list[str]) -> Array | None:
    if head.colours is None:
        return None
    read = head.colours[np.isfinite(head.colours).all(axis=1)]
    if atlas.colours is None:
        concerns.append("The atlas has no colours, so positions alone are used.")
    elif len(read) < MIN_NUCLEI or not np.ptp(read, axis=0).all():
        concerns.append("Too few colours are given, or one never varies; positions alone are used.")
    else:
        return head.colours
    return None


def _check_given_names(names: Array, atlas: Atlas) -> list[str]:
    meant = np.array([name != "" and UNCERTAIN_SIGN not in name for name in names], bool)
    if not len(idle := names[meant & (find_given_cells(names, atlas.names) < 0)]):
        return []
    return [
        f"{len(idle)} given name(s), such as {idle[0]}, are not in the atlas or occur twice. They "
        "are kept, but guide nothing. To have those nuclei named, clear their `name`."
    ]


def _suggest_colour_order(
    fit: HeadFit, model: Variation | None, colours: Array | None
) -> str | None:
    """Such as `b,g,r`, if those columns would be clearly better as red, green and blue."""
    if model is None or colours is None:
        return None
    expected, shares = model.prior(), fit.match.probabilities / len(colours)
    fits = {
        order: (shares * score_colours(expected, colours[:, order])[0]).sum()
        for order in permutations(range(3))
    }
    best = max(fits, key=fits.__getitem__)
    clear = fits[best] - fits[0, 1, 2] > CLEAR_COLOUR_LEAD
    return ",".join("rgb"[column] for column in best) if clear else None


def _score_by_model(
    head: Head, colours: Array | None, atlas: Atlas, mirrored: bool | None, concerns: list[str]
) -> NameScores:
    colours = None if colours is None else normalise_colours(colours)
    given = find_given_cells(head.names, atlas.names)
    fitter = HeadFitter(atlas, colours, given)
    fit = fitter.fit(head.positions)
    belief, size = (
        fit.confidence,
        np.sqrt(head.positions.var(0).sum() / fit.pose.positions.var(0).sum()),
    )
    if belief < LOW_CONFIDENCE:
        concerns.append(
            "It fits the atlas poorly, so no name is sure. Check that it is one whole head, with "
            "x, y and z all in µm."
        )
    else:
        if fitter.measure_mirror_lead(fit) > CLEAR_MIRROR_LEAD:
            concerns.append(
                "Its mirror image fits clearly better, so left and right may be swapped. Check "
                f"whether it needs mirrored={str(not mirrored).lower()} (docs/naming.md)."
            )
            belief *= LOW_CONFIDENCE if mirrored is None else 1
        if order := _suggest_colour_order(fit, atlas.colours, colours):
            concerns.append(
                f"Its colours would fit better in the order {order}. Red must be mNeptune2.5, "
                "green CyOFP1 and blue mTagBFP2."
            )
            belief *= LOW_CONFIDENCE
        if not TYPICAL_SIZES[0] < size < TYPICAL_SIZES[1]:
            concerns.append(f"It is {size:.1f} times the atlas's size; check the units.")
    return NameScores(belief * fit.match.probabilities, fit.match.log_odds)


def score_names(
    head: Head, atlas: Atlas, settings: NamingSettings, mirrored: bool | None
) -> tuple[NameScores, list[str]]:
    """And any concerns, as sentences. `mirrored` is None if the user has not said."""
    head, concerns = head.mirrored() if mirrored else head, list[str]()
    colours = _check_colours(head, atlas, concerns)
    concerns += _check_given_names(head.names, atlas)
    if settings.method == "cender":
        return _score_by_model(head, colours, atlas, mirrored, concerns), concerns
    ranked = None if colours is None else np.nan_to_num(rank_colours(colours), nan=0.5)
    medians = atlas.median_positions, head.positions, atlas.median_colours, ranked
    found = match(settings.method, *medians, settings.published)
    return NameScores(np.full(found.costs.shape, np.nan), -found.costs, found.rows), concerns
