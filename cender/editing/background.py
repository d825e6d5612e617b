"""Running `cender run` in a subprocess, so that the window stays responsive and can stop it."""

import io
import os
import pickle
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any

WARNING_PREFIX = "Warning: "
PROGRAM = "cender.verbs._background_run"


class BackgroundRun:
    """A run whose working folder is the parent of `out`. Relative paths start there."""

    def __init__(self, out: Path, arguments: dict[str, Any]) -> None:
        self.out, self.last_line, self.warnings = out, "Starting", list[str]()
        self.stopped = False
        # -P keeps scripts in the user's folder from standing in for modules of the same name.
        command, pipe = [sys.executable, "-P", "-X", "utf8", "-m", PROGRAM], subprocess.PIPE
        # The classes that the user's config names are found where this process found them.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(os.path.isabs, sys.path))}
        self._process = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.STDOUT,
            cwd=out.parent,
            env=environment,
        )
        self._listener = Thread(target=self._listen, args=(arguments | {"out": out},), daemon=True)
        self._listener.start()

    def _listen(self, arguments: dict[str, Any]) -> None:
        with self._process as process:
            assert process.stdin and process.stdout
            with suppress(OSError), process.stdin:  # if it has ended, its last line says why
                pickle.dump(arguments, process.stdin)
            # In text mode, the carriage return that redraws a progress bar also ends a line.
            for line in io.TextIOWrapper(process.stdout, "utf-8", errors="replace"):
                if line.startswith(WARNING_PREFIX):
                    self.warnings.append(line.removeprefix(WARNING_PREFIX).strip())
                self.last_line = re.sub(r"\|.*\|", "", line).strip() or self.last_line

    @property
    def running(self) -> bool:
        return self._listener.is_alive()

    @property
    def succeeded(self) -> bool:
        return not self.running and self._process.returncode == 0

    def wait(self) -> None:
        self._listener.join()

    def stop(self) -> None:
        self.stopped = True
        self._process.terminate()
