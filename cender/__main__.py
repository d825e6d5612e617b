"""python -m cender"""

import sys

from cender.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
