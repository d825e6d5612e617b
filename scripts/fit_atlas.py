"""Fit the shipped head atlas and its matcher to the NeuroPAL heads of the WormID benchmark.

python scripts/fit_atlas.py neuropal/heads.csv checkpoints/atlas
"""

import argparse
from pathlib import Path

import cender
from cender.io.manifests import ATLAS, read_manifest, write_manifest

CREDIT = (
    "Fitted to the WormID benchmark's heads, which each contributing lab's annotators located and "
    "named: Sprague et al. 2024, doi:10.1101/2024.04.28.591397; DANDI 000472, 000541, 000565, "
    "000692, 000714, 000715 and 000776, all CC BY 4.0."
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    manifest = cender.atlas(arguments.heads, out=arguments.out, overwrite=True) / ATLAS
    kept = {key: read_manifest(manifest)[key] for key in ("animals", "files")}
    write_manifest(manifest, {"credit": CREDIT, **kept})


if __name__ == "__main__":
    main()
