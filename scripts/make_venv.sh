#!/usr/bin/env bash
# Usage: make_venv.sh FOLDER LOCK [--with-project]
# Makes FOLDER an environment with the packages of LOCK, and optionally this checkout.
set -euo pipefail

venv=$1 lock=$2 with_project=${3:-}

die() {
    echo "Set-up failed: $*" >&2
    exit 1
}

usable() {
    "$1" -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    local candidate candidates=(python3.12 python3.13 python3 python3.14 python)
    if [[ -n ${PYTHON:-} ]]; then
        usable "$PYTHON" || die "PYTHON=$PYTHON is not Python 3.12 or newer with its venv module."
        echo "$PYTHON"
        return
    fi
    candidates+=("${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}"/versions/*/bin/python3)
    for candidate in "${candidates[@]}"; do
        # The base interpreter, as the one on PATH may belong to the environment being replaced.
        usable "$candidate" && exec "$candidate" -c 'import sys; print(sys._base_executable)'
    done
    die "found no Python 3.12 or newer with its venv module, on PATH or under pyenv. Install one" \
        "(Ubuntu: apt install python3.12-venv python3.12-dev), or give its path with PYTHON=."
}

check_machine() {
    local libc
    libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc="glibc 0.0"
    [[ $(uname -sm) == "Linux x86_64" && ${libc##*.} -ge 34 ]] ||
        die "the pinned DOLFINx needs Linux x86-64 with glibc 2.34 or newer. Use a DOLFINx 0.11" \
            "from conda, Spack or Docker, and run \`pip install .\` (see docs/installation.md)."
    local compiler=${CC:-gcc}
    command -v "${compiler%% *}" >/dev/null ||
        die "DOLFINx compiles forms, and $compiler is missing (Ubuntu: apt install gcc)."
    [[ -f $("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        die "DOLFINx compiles forms, and $1 has no Python.h (Ubuntu: apt install python3.12-dev)."
}

install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps "$@" ||
        die "pip could not install $*. Mend what it reports above, then run make again."
}

# A second make waits here, rather than clearing what the first is installing.
if command -v flock >/dev/null; then
    exec 9<"$lock"
    flock 9 || true # some cluster file systems have no locks
fi

# A stamp is filled only after its step ends, so an interrupted step is done again. The first
# holds the folder too, as an environment does not survive a move.
packages="$(pwd -P) $(cksum <"$lock") ${PYTHON:-}"
if [[ ! -x $venv/bin/python || $(cat "$venv/packages.stamp" 2>/dev/null) != "$packages"* ]]; then
    python=$(find_python)
    [[ -z $with_project ]] || check_machine "$python"
    if [[ -e $venv && ! -e $venv/packages.stamp ]]; then
        echo "$venv was not made by this script: moving it to $venv.old.$$" >&2
        mv "$venv" "$venv.old.$$"
    fi
    echo "Installing $lock into $venv with $("$python" --version). This takes a minute or two." >&2
    mkdir -p "$venv"
    : >"$venv/packages.stamp"
    find "$venv/" -mindepth 1 -maxdepth 1 ! -name packages.stamp -exec rm -rf {} +
    "$python" -m venv "$venv"
    install --requirement "$lock"
    echo "$packages" >"$venv/packages.stamp"
fi

if [[ -n $with_project ]]; then
    project=$(cksum <pyproject.toml)
    if [[ ! -x $venv/bin/vsi || $(cat "$venv/project.stamp" 2>/dev/null) != "$project" ]]; then
        rm -f "$venv/project.stamp"
        install --no-build-isolation --editable .
        # Where PYTHONDONTWRITEBYTECODE is set, every run would otherwise compile the package.
        "$venv/bin/python" -m compileall -q vsi_fenicsx
        echo "$project" >"$venv/project.stamp"
    fi
fi
