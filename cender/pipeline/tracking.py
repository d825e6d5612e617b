"""Stage 4 over a whole recording."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Points
from cender.identity.assignment import Identities
from cender.identity.module import Recognizer
from cender.identity.template import choose_template, template_references
from cender.io.tables import NeuronTables, VolumeKey, rows_by_volume
from cender.training.predict import predict

VOLUMES_PER_BATCH = 32
USUAL_SPACING = (1.5, 9.0)  # µm between a nucleus and its nearest neighbour

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tracker:
    recognizer: Recognizer
    by_template: bool  # the ids come from one volume, not from the recognizer's classes

    @property
    def source_of_ids(self) -> str:
        return "template" if self.by_template else "classes"


def warn_of_odd_spacing(volumes: list[Points]) -> None:
    positions = max(volumes, key=len).positions
    if len(positions) < 20:
        return
    spacing = np.median(KDTree(positions).query(positions, 2)[0][:, 1])
    if not USUAL_SPACING[0] <= spacing <= USUAL_SPACING[1]:
        log.warning("Neurons are %.2g apart, where 3 to 5 µm is usual. Are x, y, z in µm?", spacing)


def _warn_of_missing_inputs(volume: Points, recognizer: Recognizer) -> None:
    lacks_axes = recognizer.settings.frame == "image_axes" and volume.axes is None
    if lacks_axes or (recognizer.settings.density_from == "regions" and not volume.regions):
        log.warning(
            "The recognizer learned from regions or image axes that this input lacks, so it will "
            "be less accurate. Give the whole results folder."
        )


def _warn_if_another_animal(answers: list[Identities], identities: int) -> None:
    sure = np.median([(answer.confidence > 0.5).sum() for answer in answers])
    if sure < 0.5 * identities:
        log.warning(
            "A typical volume shows only %d of the model's %d identities with confidence. If this "
            "is another animal than it was trained on, add tracker.match=template.",
            sure,
            identities,
        )


def _template(volumes: dict[VolumeKey, Points], recognizer: Recognizer) -> VolumeKey:
    chosen = recognizer.settings.template
    if chosen is None:
        return list(volumes)[choose_template(list(volumes.values()), recognizer)]
    if chosen not in volumes:
        raise CenderError(f"tracker.template={chosen} is no volume with neurons; choose another t.")
    return chosen


def track_neurons(
    tables: NeuronTables, tracker: Tracker, device: torch.device
) -> tuple[NeuronTables, VolumeKey | None]:
    """The tables with ids and confidence, and the template volume if one was used."""
    volumes, recognizer, template = tables.volumes(), tracker.recognizer, None
    ids, confidence = np.full(len(tables.neurons), UNKNOWN), np.full(len(tables.neurons), np.nan)
    if volumes:
        ordered = list(volumes.values())
        warn_of_odd_spacing(ordered)
        _warn_of_missing_inputs(ordered[0], recognizer)
        if given := int((tables.neurons["id"] != UNKNOWN).sum()):
            log.info("%d of the %d neurons already have ids, and keep them.", given, len(ids))
        recognizer.template = None
        if tracker.by_template:
            template = _template(volumes, recognizer)
            first_free_id = int(tables.neurons["id"].max()) + 1
            recognizer.template = template_references(volumes[template], first_free_id, recognizer)
        answers = predict(
            recognizer, ordered.__getitem__, len(ordered), VOLUMES_PER_BATCH, device, "Identifying"
        )
        for rows, answer in zip(rows_by_volume(tables.neurons).values(), answers, strict=True):
            ids[rows], confidence[rows] = answer.ids, answer.confidence
        if not tracker.by_template:
            _warn_if_another_animal(answers, len(recognizer.ids))
    return tables.with_identities(ids, confidence), template
