"""Scoring every name for each nucleus of a head, in each handedness, with warnings on the input."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from cender.core.types import Array
from cender.naming.atlas import UNCERTAIN_SIGN, Atlas, clean_names, find_rows
from cender.naming.decision import NameScores
from cender.naming.heads import Head, normalise_colours, rank_colours
from cender.naming.matching import HeadFit, HeadFitter, Matcher, score_colours
from cender.naming.published.matching import match
from cender.naming.settings import NamingSettings
from cender.naming.variation import Variation

MIN_NUCLEI, MAX_NUCLEI = 20, 1000
LOW_CONFIDENCE = 0.5
CLEAR_COLOUR_LEAD = 0.1  # log likelihood for each nucleus
TYPICAL_SIZES = (0.6, 1.6)  # of the atlas's
# What the atlas's and the matcher's leads for a handedness are worth, as log odds.
LEAD_WEIGHTS, LEAD_WEIGHTS_WITHOUT_COLOURS = (0.17, 0.2), (0.08, 0.15)


def choose_colours(head: Head, atlas: Atlas) -> tuple[Array | None, list[str]]:
    """Return the head's colours if they can be used, or else a warning."""
    if head.colours is None:
        return None, []
    read = head.colours[np.isfinite(head.colours).all(axis=1)]
    if atlas.colours is None:
        return None, ["The atlas has no colours, so positions alone are used."]
    if len(read) < MIN_NUCLEI or not np.ptp(read, axis=0).all():
        return None, ["Too few colours are given, or one never varies; positions alone are used."]
    return head.colours, []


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


def _check_fit(
    fit: HeadFit, head: Head, colours: Array | None, atlas: Atlas
) -> tuple[float, list[str]]:
    """Return the confidence in the whole head's fit, and what is wrong with it."""
    if (confidence := fit.confidence) < LOW_CONFIDENCE:
        return confidence, [
            "It fits the atlas poorly, so no name is sure. Check that it is one whole head, with "
            "x, y and z all in µm."
        ]
    model, warnings = atlas.colours, []
    if model and colours is not None and (order := _suggest_colour_order(fit, model, colours)):
        warnings.append(
            f"Its colours would fit better in the order {order}. Red must be mNeptune2.5, "
            "green CyOFP1 and blue mTagBFP2."
        )
        confidence *= LOW_CONFIDENCE
    size = np.sqrt(head.positions.var(0).sum() / fit.pose.positions.var(0).sum())
    if not TYPICAL_SIZES[0] < size < TYPICAL_SIZES[1]:
        warnings.append(f"It is {size:.1f} times the atlas's size; check the units.")
    return confidence, warnings


@dataclass(frozen=True)
class HeadScores:
    """One head's names if it is taken as it is, and if it is taken for a mirror image."""

    scores: Sequence[NameScores]
    warnings: Sequence[list[str]]
    mirror_evidence: float  # log odds that it is a mirror image

    def weigh(self, mirror_chance: float) -> tuple[NameScores, list[str]]:
        """Return the likelier handedness's scores, with the doubt about it, and its warnings."""
        side, chances = int(mirror_chance > 0.5), (1 - mirror_chance, mirror_chance)
        likelier, other = (chances[s] * self.scores[s].probabilities for s in (side, 1 - side))
        return NameScores(likelier, self.scores[side].order, other_side=other), self.warnings[side]


def score_head(head: Head, atlas: Atlas, matcher: Matcher | None) -> HeadScores:
    """Fit the head and its mirror image in the same way, so that neither is favoured."""
    raw, common = choose_colours(head, atlas)
    colours = None if raw is None else normalise_colours(raw)
    given = find_rows(clean_names(head.names), atlas.names)
    common += _check_given_names(head.names, given)
    fitter = HeadFitter(atlas, colours, given)
    fits = [fitter.fit(hand.positions) for hand in (head, head.mirrored())]
    by_atlas, by_matcher = LEAD_WEIGHTS_WITHOUT_COLOURS if colours is None else LEAD_WEIGHTS
    scores, warnings, support = [], [], []
    for fit in fits:
        confidence, own = _check_fit(fit, head, colours, atlas)
        joined = fitter.consult(matcher, fit)
        scores.append(NameScores(confidence * joined.probabilities, joined.log_odds))
        warnings.append(common + own)
        support.append(by_atlas * joined.score - by_matcher * joined.mirror_lead)
    # The better of two poor fits says nothing about the handedness.
    evidence = (support[1] - support[0]) * max(fit.confidence for fit in fits)
    return HeadScores(scores, warnings, evidence)


def score_as_published(
    head: Head, atlas: Atlas, settings: NamingSettings
) -> tuple[NameScores, list[str]]:
    """Return the scores of a published method, which takes the head's handedness as it is."""
    assert settings.method != "cender"
    colours, warnings = choose_colours(head, atlas)
    warnings += _check_given_names(head.names, find_rows(clean_names(head.names), atlas.names))
    ranked = None if colours is None else np.nan_to_num(rank_colours(colours), nan=0.5)
    medians = atlas.median_positions, head.positions, atlas.median_colours, ranked
    found = match(settings.method, *medians, settings.published)
    return NameScores(np.full(found.costs.shape, np.nan), -found.costs, found.rows), warnings
