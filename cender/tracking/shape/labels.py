"""Checking one labelled volume against the identities that were learned without it.

Where a nucleus was detected twice, its label may be on the detection that few volumes have.
Further labelled volumes would outvote that one. Alone, it would give its id a track full of gaps.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain
from cender.tracking.shape.identities import ABSENT, AXIS_WEIGHTS, IdentityModel
from cender.tracking.shape.matching import VolumeMatch

SAME_NUCLEUS_DISTANCE = 3.0  # µm
MIN_STEADY = 0.95  # the `steadiness` from which an identity never loses its label
MIN_LEAD = 3.0  # standard errors by which a neighbour must be seen more often

log = logging.getLogger(__name__)


def _choose_steadier(
    match: VolumeMatch, model: IdentityModel, rows: Array, columns: Array, volumes: int
) -> tuple[Array, Array]:
    """Pair labelled `rows` with unlabelled identities that are steadier than their `columns`."""
    presence, matched = model.shape.presence, columns != ABSENT
    own = np.where(matched, presence[columns], 0)[:, None]
    error = np.sqrt((own * (1 - own) + presence * (1 - presence)) / volumes)
    gaps = cdist(match.positions[rows] * AXIS_WEIGHTS, match.expected * AXIS_WEIGHTS)
    allowed = (gaps < SAME_NUCLEUS_DISTANCE) & (presence - own > MIN_LEAD * error)
    allowed[matched & (model.steadiness[columns] >= MIN_STEADY)] = False
    allowed[:, columns[matched]] = False
    return match_by_gain(allowed * (presence - own))


def name_identities(
    model: IdentityModel, match: VolumeMatch, ids: Array, volumes: int
) -> tuple[IdentityModel, Array]:
    """Give a volume's `ids` to the model's identities. Return it, and the ids to learn from.

    `match` was made without the ids, and the model was last fitted to `volumes` volumes.
    """
    rows = np.flatnonzero(ids != UNKNOWN)
    same = rows[:, None] == match.rows
    columns = np.where(same.any(axis=1), same.argmax(axis=1), ABSENT)
    moved, steadier = _choose_steadier(match, model, rows, columns, volumes)
    columns[moved] = steadier
    names, checked = np.full(len(model), UNKNOWN), ids.copy()
    names[columns[columns != ABSENT]] = ids[rows[columns != ABSENT]]
    checked[rows[moved]] = UNKNOWN
    seen = steadier[match.rows[steadier] != ABSENT]
    checked[match.rows[seen]] = names[seen]
    if len(moved):
        log.info(
            "Id(s) %s are on detections that many volumes lack, so elsewhere they follow a "
            "steadier one within %g µm. If that is another nucleus, label it too.",
            ", ".join(map(str, np.sort(ids[rows[moved]]))),
            SAME_NUCLEUS_DISTANCE,
        )
    return replace(model, ids=names), checked
