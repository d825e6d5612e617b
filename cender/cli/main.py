"""cender COMMAND key=value ..."""

import io
import logging
import os
import signal
import sys
from collections.abc import Sequence

import cender
from cender.cli.arguments import parse_settings, split_paths
from cender.cli.help import format_overview, format_verb_help
from cender.core.errors import CenderError, one_line
from cender.verbs._catalogue import VERBS, require_paths

INTERRUPTED = 130


def _pop_flag(words: list[str], *names: str) -> str | None:
    """Take `--name value` or `--name=value` out of the words, and return the value."""
    for index, word in enumerate(words):
        name, equals, value = word.partition("=")
        if name in names:
            taken = words[index : index + (1 if equals else 2)]
            del words[index : index + len(taken)]
            return value if equals else "".join(taken[1:])
    return None


def _dispatch(words: list[str]) -> None:
    multirun = bool({"-m", "--multirun"} & set(words))
    words = [word for word in words if word not in ("-m", "--multirun")]
    if not words or words[0] in ("-h", "--help", "help"):
        return print(format_overview())
    verb, *rest = words
    if verb == "--version":
        return print(f"cender {cender.__version__}")
    if verb not in VERBS:
        raise CenderError(f"There is no command {verb!r}; use one of {', '.join(VERBS)}.")
    if {"-h", "--help"} & set(rest):
        return print(format_verb_help(verb, rest))
    shown = _pop_flag(rest, "--cfg", "-c")
    package = shown and _pop_flag(rest, "--package", "-p")
    if shown not in (None, "job", "all") or (shown and multirun):
        raise CenderError(
            "Write `--cfg job`, without -m, to print the settings and do nothing else."
        )
    paths, rest = split_paths(verb, [word for word in rest if not (shown and word == "--resolve")])
    if not shown and not paths.get("config"):
        require_paths(verb, paths)
    if multirun:
        from cender.cli.multirun import run_sweep  # slow to import

        return run_sweep(verb, paths, rest)
    if sweeping := [word for word in rest if word.startswith(("sweep=", "hydra"))]:
        raise CenderError(f"{sweeping[0]} is for a sweep; add -m.")
    if shown:
        from cender.cli.preview import print_config  # slow to import

        return print_config(verb, paths | parse_settings(rest), package)
    from cender.cli.calling import call_verb  # slow to import

    return call_verb(verb, paths | parse_settings(rest))


def main(words: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console has no Δ
    log, handler = logging.getLogger("cender"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("cender: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # A scheduler's SIGTERM should clean up as Ctrl-C does.
    on_termination = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _dispatch(list(sys.argv[1:] if words is None else words))
    except BrokenPipeError:  # as in `cender --help | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (CenderError, OSError) as error:
        log.error("error: %s", one_line(error))
        return 1
    except KeyboardInterrupt:
        log.error("stopped")
        return INTERRUPTED
    finally:
        log.removeHandler(handler)
        signal.signal(signal.SIGTERM, on_termination)
    return 0
