"""What install.py, demo.py and test.py do, with the standard library alone.

This file is read before the others, and any Python can parse it, even 2.7. So an unsuitable one
gets a message instead of a syntax error.
"""

import sys

OLDEST, NEWEST = (3, 11), (3, 13)
UNSUITABLE = (
    "cender needs Python {0[0]}.{0[1]} to {1[0]}.{1[1]}, and this is {2[0]}.{2[1]}. "
    "Install Python {1[0]}.{1[1]} (see docs/install.md), then run: {3}{1[0]}.{1[1]} {4}"
)

if not OLDEST <= sys.version_info[:2] <= NEWEST:
    launcher = "py -" if sys.platform == "win32" else "python"
    sys.exit(UNSUITABLE.format(OLDEST, NEWEST, sys.version_info, launcher, " ".join(sys.argv)))
