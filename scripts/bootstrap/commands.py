"""The command lines of install.py, demo.py and test.py."""

import argparse
import os
import sys

from . import OLDEST, environment, system

# A process for each core. A file's tests stay together, since they share their fixtures.
IN_PARALLEL = ("--numprocesses", "auto", "--maxprocesses", "4", "--dist", "loadfile")


def run_install(words: list[str]) -> None:
    parser = argparse.ArgumentParser(description="Make .venv, and install cender into it.")
    extras = ", ".join(environment.read_project()["optional-dependencies"])
    parser.add_argument("extras", nargs="*", help=f"any of {extras}; earlier ones are kept")
    parser.add_argument(
        "--system",
        action="store_true",
        help="install the system packages that the tests need, with sudo and apt-get",
    )
    arguments = parser.parse_args(words)
    if arguments.system:
        system.install_packages()
    if arguments.extras or not arguments.system:
        names = " ".join(arguments.extras).replace(",", " ").split()
        environment.install(environment.VENV, names, environment.read_pins())


def run_demo(words: list[str]) -> None:
    environment.install(environment.VENV, [], environment.read_pins())
    cender = environment.locate_program(environment.VENV, "cender")
    environment.hand_over(cender, "demo", "out=out/demo", *words)


def run_tests(words: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description="Set up .venv, and run the tests. Other arguments go to pytest.",
        allow_abbrev=False,
    )
    parser.add_argument("--coverage", action="store_true", help="also write htmlcov/index.html")
    parser.add_argument(
        "--lowest",
        action="store_true",
        help="use the lowest versions that pyproject.toml allows, in .venv-lowest",
    )
    arguments, for_pytest = parser.parse_known_args(words)
    venv, constraints = environment.VENV, environment.read_pins()
    if arguments.lowest:
        if sys.version_info[:2] != OLDEST:
            sys.exit("Run --lowest with Python {}.{}, the lowest allowed.".format(*OLDEST))
        venv = environment.LOWEST_VENV
        constraints = environment.pin_floors(environment.read_project())
    environment.install(venv, ["dev"], constraints)
    if missing := system.describe_missing():
        print(missing, file=sys.stderr, flush=True)
    if browser := system.find_browser():
        os.environ["CENDER_BROWSER"] = browser
    os.environ["OMP_NUM_THREADS"] = "1"  # since each core has a process
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would compile anew
    if sys.platform == "win32":
        os.environ.setdefault("PYTHONUTF8", "1")  # the tests' own files are in UTF-8
    coverage = ("--cov", "--cov-report=term", "--cov-report=html") if arguments.coverage else ()
    python = environment.locate_program(venv, "python")
    environment.hand_over(python, "-m", "pytest", *coverage, *IN_PARALLEL, *for_pytest)
