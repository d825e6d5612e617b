"""What a person should know before they begin to edit."""

from collections.abc import Iterator

from cender.core.types import Recording
from cender.editing.findings import Findings
from cender.editing.labels_file import LabelsFile
from cender.pipeline.extracting import off_nuclei
from cender.pipeline.overlay import are_astray


def cautions(
    recording: Recording, channel: int, findings: Findings, file: LabelsFile
) -> Iterator[str]:
    for copy in file.earlier_copies():
        yield f"{copy} holds edits that could not be saved; open it as labels=."
    if file.other_columns:
        yield (
            f"Your next edit removes the column(s) {', '.join(file.other_columns)} from "
            f"{file.path.name}; to keep them, choose Save as first."
        )
    if findings.source is None:  # comparing would mean detecting
        return
    if problem := off_nuclei(recording, findings.table, channel):
        yield problem
    if are_astray(findings.neurons, file.saved):
        yield (
            f"Most edits in {file.path.name} lie on no neuron of these results. If they are "
            "another recording's, close this window and give a new name as labels=."
        )
