#!/usr/bin/env bash
# Install the checkout into .venv at the tested versions. The argument names the extras; the default is "formats".
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-formats}
stamp=.venv/installed-$extras-$(cat pyproject.toml constraints.txt | cksum | cut -d' ' -f1)
[[ -e $stamp ]] && exit 0

if [[ ! -x .venv/bin/pip ]]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchgom needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    "$python" -m venv .venv
fi
echo "Installing torchgom[$extras] into .venv" >&2
.venv/bin/pip install -qq --disable-pip-version-check --constraint constraints.txt --editable ".[$extras]"
touch "$stamp"
