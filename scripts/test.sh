#!/usr/bin/env bash
# Sets up .venv and any missing system packages, and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install.sh dev
scripts/install_system.sh
# A process for each core, so each keeps to one thread. A file's tests share their fixtures.
export OMP_NUM_THREADS=1
unset PYTHONDONTWRITEBYTECODE # or each of the tests' many processes would compile anew
exec .venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
