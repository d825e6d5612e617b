#!/usr/bin/env bash
# The same as `python scripts/demo.py`. PYTHON chooses the interpreter that makes .venv.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ -x .venv/bin/pip ]] && PYTHON=.venv/bin/python
exec "${PYTHON:-python3}" scripts/demo.py "$@"
