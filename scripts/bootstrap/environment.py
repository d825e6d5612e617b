"""Making a virtual environment in the checkout, and installing cender into it."""

import hashlib
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

ROOT = Path(__file__).resolve().parents[2]
VENV, LOWEST_VENV = ROOT / ".venv", ROOT / ".venv-lowest"
TOOL_EXTRAS = ("dev", "docs")  # no user depends on their floors


def read_project() -> dict[str, Any]:
    return tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def read_pins() -> str:
    return (ROOT / "scripts/constraints.txt").read_text("utf-8")


def pin_floors(project: dict[str, Any]) -> str:
    """Return constraints that hold each library at the lowest version that the project allows."""
    extras = project["optional-dependencies"]
    optional = [line for extra in extras if extra not in TOOL_EXTRAS for line in extras[extra]]
    pins = []
    for line in (*project["dependencies"], *optional):
        if floor := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", line):
            pins.append(f"{floor[1]}=={floor[2]}\n")
        elif not line.startswith(f"{project['name']}["):
            sys.exit(f"Give {line} a lowest version in pyproject.toml, as in numpy>=2.0.")
    return "".join(pins)


def locate_program(venv: Path, name: str) -> Path:
    return venv / "Scripts" / f"{name}.exe" if sys.platform == "win32" else venv / "bin" / name


def install(venv: Path, extras: Iterable[str], constraints: str) -> None:
    """Install cender with these extras, unless it is there and the requirements are unchanged."""
    project, stamp = read_project(), venv / "cender-installed.json"
    known = project["optional-dependencies"].keys()
    if unknown := sorted(set(extras) - known):
        sys.exit(f"There is no extra {unknown[0]!r}; choose from {', '.join(known)}.")
    earlier = _read_stamp(stamp)
    # With the earlier extras, so that pip finds versions that suit them all.
    wanted = sorted({*extras, *earlier.get("extras", ())} & known)
    # With the folder, since an editable install does not survive a move.
    digest = hashlib.sha256(json.dumps([project, constraints, str(ROOT)]).encode()).hexdigest()
    state = {"extras": wanted, "digest": digest}
    if state == earlier and locate_program(venv, "python").exists():
        return
    _require_pytorch_wheels()
    _create_venv(venv)
    print(f"Installing cender into {venv.name}; this takes a few minutes.", file=sys.stderr)
    _run_pip(venv, wanted, constraints)
    stamp.write_text(json.dumps(state), "utf-8")


def _read_stamp(stamp: Path) -> dict[str, Any]:
    try:
        return json.loads(stamp.read_text("utf-8"))
    except (OSError, ValueError):
        return {}


def _require_pytorch_wheels() -> None:
    if sys.platform == "darwin" and platform.machine() == "x86_64":
        sys.exit(
            "This Python is built for Intel Macs, for which pip has no recent PyTorch. "
            "On Apple silicon, use an arm64 Python. See docs/install.md."
        )


def _create_venv(venv: Path) -> None:
    if all(locate_program(venv, name).exists() for name in ("python", "pip")):
        return
    if venv.exists() and not locate_program(venv, "python").exists() and any(venv.iterdir()):
        sys.exit(f"{venv} has no working Python; delete that folder and try again.")
    was_there = venv.exists()
    if subprocess.call([sys.executable, "-m", "venv", str(venv)]):
        if not was_there:
            shutil.rmtree(venv, ignore_errors=True)
        sys.exit(f"Python could not make {venv}. On Debian or Ubuntu, it needs python3-venv.")


def _run_pip(venv: Path, extras: list[str], constraints: str) -> None:
    file = venv / "constraints.txt"
    file.write_text(constraints, "utf-8")
    target = f".[{','.join(extras)}]" if extras else "."
    # On an old system, an older wheel is better than a newer source that needs a compiler.
    options = ["--quiet", "--prefer-binary", "--constraint", str(file), "--editable", target]
    python = str(locate_program(venv, "python"))
    if subprocess.call([python, "-m", "pip", "install", *options], cwd=ROOT):
        sys.exit("pip could not install cender; its reason is above. See docs/install.md.")


def hand_over(program: Path, *arguments: str) -> NoReturn:
    """Run the program in the checkout. It gets Ctrl-C, and its exit status becomes ours."""
    command = [str(program), *arguments]
    os.chdir(ROOT)
    if sys.platform == "win32":  # where exec would return to the prompt at once
        signal.signal(signal.SIGINT, lambda *_: None)
        sys.exit(subprocess.call(command))
    os.execv(program, command)
