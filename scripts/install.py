"""Make .venv and install cender into it, with any extras: python scripts/install.py view sweep"""

import sys

from bootstrap.commands import run_install

if __name__ == "__main__":
    run_install(sys.argv[1:])
