#!/usr/bin/env bash
# No arguments: run every demo. A demo's name: run that one. Anything else: run it as a command.
# Demos run on $RANKS ranks (default 2), and write into ./output.
set -euo pipefail

demos=$(cd "$(dirname "$0")/../demos" && pwd)

# `docker run --user` gives a user without a home, and compiled forms need somewhere to go.
if [[ ! -w ${HOME:-/nonexistent} ]]; then
    HOME=$(mktemp -d)
    export HOME
fi

# An empty entry would let files in the mounted folder shadow imports.
PYTHONPATH=$(tr -s : <<<":${PYTHONPATH:-}:" | sed 's/^://; s/:$//')
export PYTHONPATH

if [[ $# -eq 0 ]]; then
    set -- "$demos"/*.py
elif [[ $# -eq 1 && -f $demos/${1%.py}.py ]]; then
    set -- "$demos/${1%.py}.py"
else
    exec "$@"
fi

if [[ ! -w . ]]; then
    echo "Cannot write to $PWD. Mount a folder of yours there: --volume \"\$PWD:/work\"." >&2
    exit 2
fi
for demo in "$@"; do
    echo "== $(basename "$demo")"
    mpirun -n "${RANKS:-2}" python3 "$demo"
done
