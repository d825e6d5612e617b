"""Building an atlas from named animals: cender's with its matcher, or the published one."""

import logging
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.inputs.atlas import (
    WHOLE_BODY_LENGTH,
    build_atlas,
    choose_examples,
    shipped_atlas,
    unify_handedness,
)
from cender.io.tables import DECIMALS, XYZ, VolumeKey
from cender.naming.atlas import Atlas, clean_names
from cender.naming.atlas_fitting import MANY_ANIMALS, fit_atlas
from cender.naming.heads import Head
from cender.naming.published.median_atlas import MedianAtlas, build_median_atlas, merge_finer_atlas
from cender.naming.tuning import move_cells
from cender.store.outputs import OutputFolder

Animals = dict[VolumeKey, Head]
FIRST_STEPS, TUNING_STEPS = 2000, 300

log = logging.getLogger(__name__)


def _count_steps(atlas: Atlas, animals: int, is_tuned: bool, config: Config) -> int:
    if not atlas.has_sides:
        if is_tuned or config.matcher.steps not in ("auto", 0):
            raise CenderError(
                "A matcher needs pairs of names like AVAL and AVAR, which the atlas lacks; leave "
                "out tune= and matcher.steps=."
            )
        return 0
    if config.matcher.steps != "auto":
        return config.matcher.steps
    if atlas.matcher is not None:
        return TUNING_STEPS
    if is_tuned or animals >= MANY_ANIMALS:
        return FIRST_STEPS
    log.info(
        "With under %d animals, the atlas gets no matcher. For adult heads, tune=shipped is "
        "better, since it adds yours to what the shipped atlas knows.",
        MANY_ANIMALS,
    )
    return 0


def learn_atlas(
    animals: Animals, start: Atlas | None, config: Config, output: OutputFolder
) -> Atlas:
    """Fit an atlas, or move the one to `start` from towards the animals, and train its matcher."""
    heads = unify_handedness(animals, start or shipped_atlas())
    atlas = start or fit_atlas(heads)
    steps = _count_steps(atlas, len(heads), start is not None, config)
    if start or steps:
        heads = choose_examples(heads, atlas)
    if start:
        atlas = move_cells(start, heads)
    if not steps:
        return atlas
    from cender.matcher.module import train_matcher  # Lightning takes seconds to import
    from cender.training.devices import describe_device, report_device, resolve_device

    report_device(describe_device(device := resolve_device(config.device)), output)
    return train_matcher(atlas, heads, steps, device, config.seed)


def _build_medians(animals: Animals) -> MedianAtlas:
    worms = [(list(clean_names(head.names)), head.positions) for head in animals.values()]
    whole_bodies = all(np.ptp(positions[:, 0]) > WHOLE_BODY_LENGTH for _, positions in worms)
    return build_median_atlas(worms, whole_bodies)


def build_published_atlas(animals: Animals, finer: Iterable[Animals]) -> tuple[Atlas, pd.DataFrame]:
    """Return the atlas and its table, in the frame of the best-named animal."""
    medians = _build_medians(animals)
    for part in finer:
        medians = merge_finer_atlas(medians, _build_medians(part))
    columns = [*XYZ, *(f"sd_{axis}" for axis in XYZ)]
    table = pd.DataFrame(np.hstack([medians.positions, medians.spread]), columns=columns)
    table.insert(0, "name", medians.names)
    one_animal = Head(medians.positions, None, medians.names.astype(object))
    table = table.assign(animals=medians.counts).round(DECIMALS)
    return build_atlas({"the median animal": one_animal}), table
