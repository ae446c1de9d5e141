#!/usr/bin/env bash
# Install the package beside the image's DOLFINx, which stays as it is on PYTHONPATH.
set -euo pipefail

python3 -m pip install --no-cache-dir --disable-pip-version-check "$(dirname "$0")/.."
# Fail the build, rather than the first run, if that DOLFINx or the shipped forms do not work.
vsi terms --library transport >/dev/null
