#!/usr/bin/env bash
# Install, then run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install.sh dev
exec .venv/bin/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
