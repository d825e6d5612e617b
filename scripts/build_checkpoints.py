"""Rebuild the shipped weights from simulated animals alone (about three hours on two cores).

python scripts/build_checkpoints.py            # all of them, into checkpoints/
python scripts/build_checkpoints.py detector   # one part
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
    arguments = parser.parse_args()
    for part in arguments.parts:
        name, build = PARTS[part]
        with tempfile.TemporaryDirectory() as scratch:
            hardware = Hardware(resolve_device("auto"))
            module = build(TrainingContext(Path(scratch), Path(scratch), hardware, seed=0))
        folder = arguments.out / name
        folder.mkdir(parents=True, exist_ok=True)
        others = read_manifest(folder / MODEL) if (folder / MODEL).exists() else {}
        others = {key: value for key, value in others.items() if not key.endswith("_version")}
        preset = "paper" if name == "paper" else "default"
        sections = save_weights(module.to_weights(), folder)
        write_manifest(folder / MODEL, others | {"preset": preset} | sections)


if __name__ == "__main__":
    main()
