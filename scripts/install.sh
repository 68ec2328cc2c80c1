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
.venv/bin/pip install -qq --disable-pip-version-check --no-compile --constraint constraints.txt --editable ".[$extras]"
# pip would compile on one core, the libraries' own tests included. A few of their files are for a later Python.
.venv/bin/python -W ignore -m compileall -qq -j 0 -x '/tests/|/torch/testing/_internal/' .venv/lib torchgom || true
touch "$stamp"
