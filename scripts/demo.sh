#!/usr/bin/env bash
# Sets up .venv and runs the demo into out/demo. Arguments go to `cender demo`.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install.sh
exec .venv/bin/cender demo out=out/demo "$@"
