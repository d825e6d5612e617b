"""Set up .venv and run the demo into out/demo. Arguments go to `cender demo`."""

import sys

from bootstrap.commands import run_demo

if __name__ == "__main__":
    run_demo(sys.argv[1:])
