"""Calling a verb for the command line or a sweep, and printing what came of it."""

import inspect
from typing import Any

import cender
from cender.core.errors import CenderError
from cender.verbs._arguments import expand_arguments
from cender.verbs._catalogue import DEMO_FOLDER, is_path_argument, require_paths


def _print_summary(summary: dict[str, Any]) -> None:
    width = max(18, *map(len, summary))
    for name, value in summary.items():
        if name.endswith("_from") or (name, value) == ("problem", None):
            continue
        if name == "findings":
            for finding in value:
                print(f"{'note' if finding['handled'] else 'warning':{width}} {finding['message']}")
            continue
        if name == "channel_names" and value:
            value = dict(enumerate(value))
        if isinstance(value, dict):
            value = ", ".join(f"{key}={item}" for key, item in value.items())
        text = f"{value:.4f}" if isinstance(value, float) else "unknown" if value is None else value
        unit = " µm (x, y, z)" if name == "voxel_size" and value else ""
        origin = f", from {summary[f'{name}_from']}" if summary.get(f"{name}_from") else ""
        print(f"{name:{width}} {text}{unit}{origin}")


def call_verb(verb: str, given: dict[str, Any]) -> None:
    arguments = expand_arguments(verb, given)
    require_paths(verb, arguments)
    arguments = {k: v for k, v in arguments.items() if v is not None or not is_path_argument(k)}
    if verb == "run":
        from cender.verbs.run import run_recordings  # slow to import

        run_recordings(arguments, keep_results=False)
    elif isinstance(summary := inspect.unwrap(getattr(cender, verb))(**arguments), dict):
        _print_summary(summary)
        if verb == "check_device" and not summary["agree"]:
            raise CenderError(
                "The results disagree. If simulated ones do too, give detector.precision=float32 "
                "or device=cpu to your runs."
            )
    if verb == "demo":
        print(f"Open {arguments.get('out', DEMO_FOLDER)}/report.html")
    elif "out" in arguments:
        print(f"Wrote {arguments['out']}")
