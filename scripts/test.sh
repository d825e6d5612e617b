#!/usr/bin/env bash
# Sets up .venv and any missing system packages, and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install.sh dev
scripts/install_system.sh
exec .venv/bin/pytest "$@"
