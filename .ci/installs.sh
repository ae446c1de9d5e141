#!/usr/bin/env bash
# Install the package as users do, and run it away from the checkout. Needs `make setup`.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# A copy of .venv without this package spares a second download of DOLFINx. Hard links are safe,
# as pip replaces files and never edits them.
cp -al "$checkout/.venv" env 2>/dev/null || { rm -rf env && cp -a "$checkout/.venv" env; }
export PATH=$scratch/env/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=1
unset PYTHONPATH
packages=$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
[[ $packages == "$scratch"/* ]]

uninstall() {
    python -m pip uninstall --yes vsi_fenicsx "$@"
    if python -c 'import vsi_fenicsx' 2>/dev/null; then
        echo "vsi_fenicsx can still be imported, so the next check would prove nothing." >&2
        exit 1
    fi
}

main_job() {
    rm -rf job && mkdir job && pushd job >/dev/null
    vsi simulate model1 --cells 32 --start 5 --dt 0.02 --steps 4 --out data.npz
    mpirun -n 2 vsi identify data.npz --method paper --json result.json --report report.html
    python "$checkout/.ci/check_install.py" result.json
    grep -q '<html' report.html
    popd >/dev/null
}

echo "-- A wheel, built from the source archive"
(cd "$checkout" && .venv/bin/python -m hatchling build --target sdist --directory "$scratch/dist")
python -m pip wheel --no-deps --wheel-dir dist dist/*.tar.gz
uninstall
python -m pip install dist/*.whl
main_job

echo "-- The wheel without the formats' extras"
python - <<'PYTHON'
import pandas

table = pandas.DataFrame({"t": [0, 0, 1, 1], "x": [0, 1, 0, 1], "u": [1, 2, 3, 4]})
table.to_csv("table.csv", index=False)
table.to_parquet("table.parquet")
PYTHON
python -m pip uninstall --yes adios2 av pyarrow vtk zarr
vsi inspect table.csv | grep 'field u'
if vsi inspect table.parquet 2>refusal; then
    echo "A Parquet file was read without pyarrow, so the extras were not removed." >&2
    exit 1
fi
bash -c "$(sed -n 's/.*Install it with: //p' refusal)"
vsi inspect table.parquet | grep 'field u'

echo "-- A git URL"
uninstall
python -m pip install "vsi_fenicsx[dolfinx] @ git+file://localhost$checkout"
main_job

echo "-- The image's install step, \`pip install .\`, beside a DOLFINx that pip does not know"
# As in the image: DOLFINx is on PYTHONPATH, and h5py is missing.
uninstall h5py
mkdir foreign
mv "$packages"/{dolfinx,dolfinx_solver,dolfinx_solver_real.libs,petsc4py,slepc4py} foreign
mv "$packages"/{basix,fenics_basix.libs} foreign # DOLFINx finds them by a relative path
rm -r "$packages"/dolfinx_solver_real-*.dist-info
export PYTHONPATH=$scratch/foreign
fingerprint() {
    find foreign "$packages"/{dolfinx,petsc4py,mpi4py,mpich,fenics_,basix,ffcx,ufl}* \
        -name __pycache__ -prune -o -type f -printf '%p %i %s %T@\n' 2>/dev/null | sort || true
}
fingerprint >before
grep -q '^foreign/dolfinx/__init__.py ' before
mkdir image
sed -n 's/^!//p' "$checkout/.dockerignore" | tar -C "$checkout" -cf - -T - | tar -C image -xf -
bash image/docker/install.sh
fingerprint | diff before -

echo "-- The image's entry step"
# The tests run every demo, so one is enough here.
find image/demos -maxdepth 1 -name '*.py' ! -name model1_turing.py -delete
mkdir mounted && cd mounted
bash ../image/docker/entrypoint.sh vsi --version
bash ../image/docker/entrypoint.sh
find output -type f -size +0 | grep .
