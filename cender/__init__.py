"""Neurons, identities and activity traces from whole-brain recordings of C. elegans.

Each command is a function of this package. It takes the command line's settings as
keyword arguments, nested (`channels={"reference": 1}`) or dotted (`**{"channels.reference": 1}`).
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cender.core.errors import CenderError
from cender.core.version import __version__

if TYPE_CHECKING:
    from cender import nn
    from cender.benchmarks.command import benchmark
    from cender.core.results import Results
    from cender.verbs.atlas import atlas
    from cender.verbs.behaviour import behaviour
    from cender.verbs.centreline import centreline
    from cender.verbs.check_device import check_device
    from cender.verbs.correlate import correlate
    from cender.verbs.demo import demo
    from cender.verbs.detect import detect
    from cender.verbs.evaluate import evaluate
    from cender.verbs.export import export
    from cender.verbs.extract import extract
    from cender.verbs.info import info
    from cender.verbs.live import Live
    from cender.verbs.name import name
    from cender.verbs.rebend import rebend
    from cender.verbs.run import run
    from cender.verbs.simulate import simulate
    from cender.verbs.straighten import straighten
    from cender.verbs.track import track
    from cender.verbs.train import train
    from cender.verbs.unbend import unbend
    from cender.verbs.view import view
    from cender.verbs.watch import watch

__all__ = [
    "CenderError",
    "Live",
    "Results",
    "__version__",
    "atlas",
    "behaviour",
    "benchmark",
    "centreline",
    "check_device",
    "correlate",
    "demo",
    "detect",
    "evaluate",
    "export",
    "extract",
    "info",
    "name",
    "nn",
    "rebend",
    "run",
    "simulate",
    "straighten",
    "track",
    "train",
    "unbend",
    "view",
    "watch",
]


def __getattr__(wanted: str) -> Any:
    # Loaded on first use, since importing PyTorch takes seconds.
    if wanted not in __all__:
        raise AttributeError(f"module 'cender' has no attribute {wanted!r}")
    if wanted == "nn":
        return import_module("cender.nn")
    elsewhere = {"Live": "verbs.live", "Results": "core.results", "benchmark": "benchmarks.command"}
    module = elsewhere.get(wanted, f"verbs.{wanted}")
    return getattr(import_module(f"cender.{module}"), wanted)


def __dir__() -> list[str]:
    return __all__
