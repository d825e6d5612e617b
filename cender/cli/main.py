"""cender VERB key=value ..."""

import io
import logging
import os
import signal
import sys
from collections.abc import Sequence

import cender
from cender.cli.arguments import parse_settings, split_paths
from cender.cli.calling import call_verb
from cender.cli.help import format_overview, format_verb_help
from cender.core.errors import CenderError, one_line
from cender.verbs._catalogue import VERBS

INTERRUPTED = 130


def _dispatch(words: list[str]) -> None:
    multirun = bool({"-m", "--multirun"} & set(words))
    words = [word for word in words if word not in ("-m", "--multirun")]
    if not words or words[0] in ("-h", "--help", "help"):
        return print(format_overview())
    verb, *rest = words
    if verb == "--version":
        return print(f"cender {cender.__version__}")
    if verb not in VERBS:
        raise CenderError(f"There is no verb {verb!r}; use one of {', '.join(VERBS)}.")
    if {"-h", "--help"} & set(rest):
        return print(format_verb_help(verb, rest))
    paths, rest = split_paths(verb, rest)
    if multirun:
        from cender.cli.multirun import run_sweep  # slow to import

        return run_sweep(verb, paths, rest)
    if sweeping := [word for word in rest if word.startswith(("sweep=", "hydra"))]:
        raise CenderError(f"{sweeping[0]} is for a sweep; add -m.")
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
