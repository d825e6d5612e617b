"""Rebuild the shipped weights from simulated animals alone (a few hours on one core).

python scripts/build_checkpoints.py            # all of them, into checkpoints/
python scripts/build_checkpoints.py detector   # one part

The simulated images take 16 GB. With `--cache FOLDER` they are kept there, and a stopped build
resumes. Empty that folder after a change to the code.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from cender.core.paths import CHECKPOINTS
from cender.detection.base import Detector
from cender.io.manifests import MODEL, read_manifest, write_manifest
from cender.store.model import save_weights
from cender.tracking.recognizer.module import Recognizer
from cender.training.devices import resolve_device
from cender.training.fit import TrainingContext
from cender.training.hardware import Hardware
from shipped.dense import build_dense
from shipped.multifield import build_multifield
from shipped.recognizers import build_paper_recognizer, build_recognizer

PARTS: dict[str, tuple[str, Callable[[TrainingContext], Detector | Recognizer]]] = {
    "detector": ("default", build_dense),
    "multifield": ("multifield", build_multifield),
    "recognizer": ("default", build_recognizer),
    "paper-recognizer": ("paper", build_paper_recognizer),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--out", type=Path, default=CHECKPOINTS)
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts:
            build_part(part, arguments.cache or Path(scratch), arguments.out)


def build_part(part: str, cache: Path, out: Path) -> None:
    name, build = PARTS[part]
    hardware = Hardware(resolve_device("auto"))
    module = build(TrainingContext(cache / part, cache / part, hardware, seed=0))
    folder = out / name
    folder.mkdir(parents=True, exist_ok=True)
    others = read_manifest(folder / MODEL) if (folder / MODEL).exists() else {}
    others = {key: value for key, value in others.items() if not key.endswith("_version")}
    preset = "paper" if name == "paper" else "default"
    sections = save_weights(module.to_weights(), folder)
    write_manifest(folder / MODEL, others | {"preset": preset} | sections)


if __name__ == "__main__":
    main()
