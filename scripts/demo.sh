#!/usr/bin/env bash
# Install, then fit simulated data into runs/demo. Arguments go to `torchgom fit`.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install.sh
exec .venv/bin/torchgom fit --config configs/demo.yaml --overwrite=true "$@"
