#!/usr/bin/env bash
# The same as `python scripts/install.py --system`.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ -x .venv/bin/pip ]] && PYTHON=.venv/bin/python
exec "${PYTHON:-python3}" scripts/install.py --system "$@"
