"""Set up .venv and run the tests. Arguments but --coverage and --lowest go to pytest."""

import sys

from bootstrap.commands import run_tests

if __name__ == "__main__":
    run_tests(sys.argv[1:])
