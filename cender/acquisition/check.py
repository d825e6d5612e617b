"""The one check of a recording that every verb shares. docs/acquisition.md explains each part."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cender.acquisition.channels import check_order, check_split_view
from cender.acquisition.granules import GranuleFilter, Survey, survey_spots
from cender.acquisition.sample import Sample
from cender.acquisition.scale import check_voxel_size
from cender.acquisition.scan import check_direction, check_flyback
from cender.acquisition.slips import check_slips
from cender.core.results import Finding
from cender.core.types import Array
from cender.head.grouping import find_main_animal
from cender.head.settings import HeadSettings
from cender.io.settings import ReadingSettings

MAX_SPARSE_NUCLEI = 30  # in a volume
SPARSE_GAP = 90.0  # µm that may lie between the neurons of a head in which few are labelled


@dataclass(frozen=True)
class DetectionPlan:
    """How the detector is to treat this recording."""

    head: HeadSettings
    granules: GranuleFilter | None = None
    notes: tuple[Finding, ...] = ()  # that tell the user of both


@threadpool_limits.wrap(1, "blas")  # the matrices are small
def find_faults(
    sample: Sample, reference: int, activity: int | None, reading: ReadingSettings
) -> list[Finding]:
    """A fault that mixes up the planes would mislead the later checks, which then wait."""
    mixed_up = check_direction(sample, reference, reading)
    if not mixed_up and reading.reversed == "none":
        uncut = sample.recording.uncut
        mixed_up = check_slips(Sample(uncut) if uncut else sample, reading)
    in_step = not mixed_up or mixed_up.check == "scan direction"
    findings = [
        mixed_up,
        check_flyback(sample, reference, reading) if in_step else None,
        check_split_view(sample, reference),
        check_voxel_size(sample, reference),
        None if mixed_up or activity is None else check_order(sample, reference, activity),
    ]
    return [finding for finding in findings if finding]


def _needs_wider_gap(survey: Survey, head: HeadSettings) -> bool:
    """Whether a few nuclei lie too far apart to count as one animal, or the gut outweighs them."""
    counts = [len(nuclei) for nuclei in survey.nuclei]
    if not counts or not 1 < np.median(counts) <= MAX_SPARSE_NUCLEI or head.gap >= SPARSE_GAP:
        return False
    if head.method != "nuclei" or head.region:
        return False

    def count_joined(nuclei: Array, gap: float) -> int:
        return int(find_main_animal(nuclei[:, :2], np.ones(len(nuclei)), gap).sum())

    cut = [count_joined(n, SPARSE_GAP) > count_joined(n, head.gap) for n in survey.nuclei]
    return survey.filter is not None or 2 * sum(cut) >= len(cut)


def plan_detection(
    sample: Sample,
    reference: int,
    activity: int | None,
    transform: Array | None,
    head: HeadSettings,
) -> DetectionPlan:
    """Adapt to gut granules, and to a strain with few neurons. `transform` maps the channels."""
    if not head.adapt:
        return DetectionPlan(head)
    survey, findings = survey_spots(sample, reference, activity, transform), []
    if survey.filter:
        message = (
            f"About {survey.granules:.0f} spots in each volume are smaller and greener than the "
            "nuclei. They are taken for gut granules and left out; head.adapt=false keeps them."
        )
        findings.append(Finding("gut granules", message, handled=True))
    if _needs_wider_gap(survey, head):
        message = (
            f"Only about {np.median([len(n) for n in survey.nuclei]):.0f} nuclei are labelled, so "
            f"those up to {SPARSE_GAP:g} µm apart count as one animal's; head.adapt=false keeps "
            f"head.gap={head.gap:g}."
        )
        findings.append(Finding("few neurons", message, {"head.gap": SPARSE_GAP}, handled=True))
        head = head.model_copy(update={"gap": SPARSE_GAP})
    return DetectionPlan(head, survey.filter, tuple(findings))
