#!/usr/bin/env bash
# Install the package beside the image's DOLFINx, which stays as it is on PYTHONPATH.
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)
# Every extra, but for the developers' tools and those that would replace a part of the base.
extras=$(python3 - "$project/pyproject.toml" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    names = set(tomllib.load(file)["project"]["optional-dependencies"])
print(",".join(sorted(names - {"adios2", "dev", "dolfinx"})))
PYTHON
)
python3 -m pip install --no-cache-dir --disable-pip-version-check "$project${extras:+[$extras]}"

# Fail the build, rather than the first run, if the forms, the compiler, a solver or MPI is faulty.
XDG_CACHE_HOME=$(mktemp -d)
export XDG_CACHE_HOME
trap 'rm -rf "$XDG_CACHE_HOME"' EXIT
vsi terms --library general >/dev/null
mpirun -n 2 vsi doctor
