"""Measure the figures in docs/benchmarks.md. Each part prints its table.

python scripts/benchmark.py identity   # headline, curve, ingredients, speed, length, corrections
python scripts/benchmark.py detection  # simulated, varied, real, camera, detection-speed and stages
python scripts/benchmark.py images     # difficulty, shipped, trained and slow-scan
python scripts/benchmark.py traces     # activity and control
python scripts/benchmark.py names      # accuracy, labs, calibration, faults, name-images, ...
python scripts/benchmark.py batch      # recording-length
python scripts/benchmark.py report     # report-length and report-picture

Real data is found through CENDER_DATA.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.atlas_paper import experiments, hulls
from benchmarks.bench import Bench
from benchmarks.corrections import corrections
from benchmarks.detection import camera, real, simulated, varied
from benchmarks.detection_speed import detection_speed, stages
from benchmarks.identity import curve, headline, ingredients
from benchmarks.identity_speed import length, speed
from benchmarks.images import difficulty, shipped, slow_scan, trained
from benchmarks.name_faults import faults
from benchmarks.name_images import name_images, same_animal
from benchmarks.names import accuracy, calibration, labs
from benchmarks.recording_length import recording_length
from benchmarks.report_length import report_length, report_picture
from benchmarks.traces import activity, control

GROUPS = {
    "identity": [headline, curve, ingredients, speed, length, corrections],
    "images": [difficulty, shipped, trained, slow_scan],
    "detection": [simulated, varied, real, camera, detection_speed, stages],
    "traces": [activity, control],
    "names": [accuracy, labs, calibration, faults, name_images, same_animal, experiments, hulls],
    "batch": [recording_length],
    "report": [report_length, report_picture],
}
PARTS = {part.__name__.replace("_", "-"): [part] for group in GROUPS.values() for part in group}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=[*GROUPS, *PARTS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument(
        "--cache", type=Path, help="keeps finished trials; empty it when the code has changed"
    )
    parser.add_argument("--pictures", type=Path, default=Path("overlays"), help="for overlays")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as own_cache:
        cache = arguments.cache or Path(own_cache)
        cache.mkdir(parents=True, exist_ok=True)
        for part in (part for name in arguments.parts for part in (GROUPS | PARTS)[name]):
            with tempfile.TemporaryDirectory() as scratch:
                bench = Bench(Path(scratch), cache, arguments.seeds, arguments.pictures)
                table = pd.DataFrame(part(bench))
            print(part.__name__, table.round(4).to_string(index=False), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
