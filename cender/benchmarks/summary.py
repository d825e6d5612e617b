"""The page's summary. Its figures are read from the stored tables, so they cannot go stale."""

from typing import Any, NamedTuple

from cender.benchmarks.parts import identity, names
from cender.benchmarks.store import TableStore


class Headline(NamedTuple):
    result: str
    data: str
    section: str  # the anchor of the table that has it
    part: str
    row: dict[str, Any]
    figure: str  # a template of that row's columns
    published: str = ""


HEADLINES = [
    Headline(
        "Nuclei followed through raw images, with no labels",
        "Real: a restrained head, against a model-labelled reference",
        "a-real-restrained-head",
        "restrained-head",
        {"case": "second half", "way": "the default"},
        "{followed:.1%}",
    ),
    Headline(
        "Right ids in a moving worm, with no labels",
        "Real: NeRVE's detections, last 400 volumes",
        "by-number-of-labels",
        "curve",
        {"labelled": 0},
        "{last_400:.1%} exact, {last_400_nearby:.1%} within 5 µm",
    ),
    Headline(
        "The same with 130 labelled volumes",
        "The same",
        "by-number-of-labels",
        "curve",
        {"labelled": 130},
        "{last_400:.1%} exact, {last_400_nearby:.1%} within 5 µm",
        f"{identity.PUBLISHED[130]:.1%} exact (CeNDeR)",
    ),
    Headline(
        "Right cell names, with colours and the handedness given",
        "Real: 36 NeuroPAL heads of WormID",
        "names",
        "accuracy",
        {"way": "default"},
        "{folds_2_3:.1%}",
        f"{names.PUBLISHED[names.WORMID_BEST]:.1%} (WormID's best)",
    ),
    Headline(
        "The same from positions alone",
        "The same",
        "names",
        "accuracy",
        {"way": "default, positions alone"},
        "{folds_2_3:.1%}",
    ),
    Headline(
        "Detection (F1)",
        "Real: two volumes of a moving worm",
        "real-volumes",
        "real",
        {"detector": "dense"},
        "{mean_f1:.2f}",
    ),
    Headline(
        "Traces' correlation with the true activity",
        "Simulated: a crowded, crawling head",
        "traces",
        "activity",
        {"scene": "crowded", "way": "the defaults"},
        "{trace_correlation:.2f}",
    ),
    Headline(
        "Volumes a second on a CPU, at 1024 × 1024 × 18",
        "Simulated: a crawling head",
        "the-cost-of-a-volume",
        "run-speed",
        {"data": "simulated: 1024 × 1024 × 18, crawling", "precision": "float32"},
        "{rate:.1f}",
    ),
]


def _read_figure(headline: Headline, store: TableStore) -> str | None:
    """Return None if the part is unmeasured, quick, or from a release that lacked this figure."""
    table = store.read_table(headline.part)
    if table is None or store.read_metadata(headline.part)["quick"]:
        return None
    rows = (row for row in table.to_dict("records") if headline.row.items() <= row.items())
    try:
        return headline.figure.format(**next(rows, {}))
    except KeyError:
        return None


def format_summary(store: TableStore) -> str:
    rows = [
        f"| [{it.result}](#{it.section}) | {it.data} | {figure} | {it.published} |"
        for it in HEADLINES
        if (figure := _read_figure(it, store))
    ]
    if not rows:
        return "*None of the summary's parts has been measured in full.*"
    return "\n".join(["| Result | Data | cender | Published |", "|---|---|---|---|", *rows])
