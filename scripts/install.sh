#!/usr/bin/env bash
# Makes .venv and installs cender into it, with any extras named: scripts/install.sh dev
# PYTHON chooses the interpreter. Nothing is done while the requirements are unchanged.
set -euo pipefail
cd "$(dirname "$0")/.."

python="${PYTHON:-python3}"
stamp=".venv/installed-${1:-base}"
wanted="$(cat pyproject.toml scripts/constraints.txt | cksum)"
[[ -f "$stamp" && "$(cat "$stamp")" == "$wanted" ]] && exit 0

if [[ ! -x .venv/bin/pip ]]; then
    if ! "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'; then
        echo "cender needs Python 3.11 to 3.13; name one, as in PYTHON=python3.12 $0" >&2
        exit 1
    fi
    "$python" -m venv .venv
fi
echo "Installing cender into .venv; this takes a few minutes." >&2
.venv/bin/pip install --quiet --constraint scripts/constraints.txt --editable ".${1:+[$1]}"
echo "$wanted" > "$stamp"
