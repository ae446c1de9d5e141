"""Tables and solvers' files are parsed by rank 0, and give the same data on any number of ranks."""

import hashlib
import json
import os
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from mpi4py import MPI  # isort: skip
import dolfinx
import h5py
import numpy as np
import pandas
import pytest
from data.test_meshes import (
    plate,
    tag_left,
    write_bp,
    write_cell_values,
    write_pvd,
    write_vtkhdf,
    write_xdmf,
)
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.data import loading, mesh_frames, shared_copy, solver_output
from vsi_fenicsx.data.stored import Runs

COMM = MPI.COMM_WORLD
SOUND = {
    "grid.csv": {"group": "run"},
    "moving.csv": {},
    "fixed.csv": {},
    "matrices": {"spacing": 0.5, "frame_interval": 2},
    "plain.xdmf": {},
    "vector.xdmf": {},
    "packed.xdmf": {},
    "later_packed.xdmf": {},
    "cells.xdmf": {},
    "quadratic.pvd": {},
    "blocks.bp": {},
    "steps.vtkhdf": {},
}
HANDED_OUT = {"packed.xdmf", "quadratic.pvd", "blocks.bp"}
FAULTY = {"ragged.csv": {}, "lost.xdmf": {}}


@given(st.lists(st.integers(0, 499)))
def test_runs_cover_their_rows(rows):
    runs = Runs.covering(np.array(rows, dtype=np.intp))
    covered = [row for start, length in runs.spans for row in range(start, start + length)]
    assert [covered[place] for place in runs.places] == rows
    assert len(set(covered)) == len(covered) <= 32 * len(rows)


def write_tables(folder):
    rng = np.random.default_rng(0)
    run, t, x, y = np.mgrid[:2, :4, :5, :3].reshape(4, -1)
    u, v = rng.random((2, len(t)))
    grid = pandas.DataFrame({"run": run, "t": t, "x (mm)": x, "y (mm)": y, "u": u, "v": v})
    grid.sample(frac=0.9, random_state=0).to_csv(folder / "grid.csv", index=False)
    moving = pandas.DataFrame({"t": t, "x": rng.random(len(t)), "y": u * v, "u": u, "v": v})
    moving[7:].to_csv(folder / "moving.csv", index=False)
    places = np.tile(rng.random((30, 2)), (4, 1)).T
    fixed = moving.assign(t=np.sort(t), x=places[0], y=places[1])
    fixed.to_csv(folder / "fixed.csv", index=False)
    (folder / "ragged.csv").write_text("t,x,u\n0,0,1\n0,1,2\n1,0\n1,1,3\n")
    (folder / "matrices").mkdir()
    for i in range(3):
        np.savetxt(folder / "matrices" / f"m{i}.csv", rng.random((6, 9)), delimiter=",")


def write_meshes(folder):
    mesh = dolfinx.mesh.create_unit_square(COMM, 40, 40)
    for name in ("plain", "packed", "later_packed", "lost"):
        write_xdmf(folder / f"{name}.xdmf", mesh, tag_left(mesh))
    for name, frames in (("packed", slice(None)), ("later_packed", slice(1, None))):
        with h5py.File(folder / f"{name}.h5", "r+") as file:
            group = file["Function/u"]
            for key in sorted(group)[frames]:
                group.create_dataset(key, data=group.pop(key)[()], compression="gzip")
    with h5py.File(folder / "lost.h5", "r+") as file:
        del file["Function/u"][sorted(file["Function/u"])[1]]
    v = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))), name="v")
    with dolfinx.io.XDMFFile(COMM, folder / "vector.xdmf", "w") as file:
        file.write_mesh(mesh)
        for t in (2.0, 1.0):
            v.interpolate(lambda x, t=t: [t + x[0], t * x[1] ** 2])
            file.write_function(v, t)
    write_cell_values(folder / "cells.xdmf", plate())
    write_pvd(folder / "quadratic.pvd", plate(), 2)
    write_bp(folder / "blocks.bp", plate(), 2)
    write_vtkhdf(folder / "steps.vtkhdf", mesh)


def fingerprint(data):
    """Every bit of every sample, and all that is said of them. It must be alike on all ranks."""
    frames, digest = range(len(data.times)), hashlib.sha256()
    samples = [
        np.column_stack(
            [(data.sites(i) + 1).round(9), *(data.read(n, i).ravel() for n in data.names)]
        )
        for i in frames
    ]
    if data.axes:
        samples += [data.read(name, i, slice(1, 3)) for i in frames for name in data.names]
    for part in [data.whole(np.hstack(samples))] if data.domain else samples:
        digest.update(part.tobytes())
    about = (data.source, data.names, data.notes, data.units, data.boundaries, data.stored_as)
    return [digest.hexdigest(), data.layout(), repr((*about, data.times, data.box))]


def outcome(path, options):
    try:
        return [fingerprint(data) for data in vsi.load_experiments(path, **options)]
    except vsi.InputError as error:
        return str(error)


def spy(module, name):
    return mock.patch.object(module, name, wraps=getattr(module, name))


def survey(folder, cases):
    """Each file's outcome, how many ranks parsed it, and whether its frames were handed out."""
    found = {}
    for name, options in cases.items():
        with (
            spy(loading, "_parsed") as tables,
            spy(solver_output, "_readers") as solvers,
            spy(mesh_frames, "_handed_out") as handed,
        ):
            answers = COMM.allgather(outcome(folder / name, options))
        assert answers == answers[:1] * COMM.size
        found[name] = [answers[0], COMM.allreduce(tables.called + solvers.called), handed.called]
    return found


def in_all_settings(folder):
    """Two ranks try every file. Three, which are slower, try one for each way of sharing."""
    some = {name: SOUND[name] for name in ("grid.csv", "cells.xdmf", "quadratic.pvd")}
    if COMM.size == 2:
        found = {"usual": survey(folder, SOUND), "faulty": survey(folder, FAULTY)}
        room = shutil.disk_usage(folder)._replace(free=0 if COMM.rank == 0 else 2**40)
        with mock.patch.object(shutil, "disk_usage", return_value=room):
            return found | {"full": survey(folder, some)}
    two_machines = COMM.Split(min(COMM.rank, 1))
    with (
        mock.patch.object(shared_copy, "machine", lambda: nullcontext(two_machines)),
        mock.patch.object(shared_copy, "PIECE_BYTES", 1500),
        mock.patch.object(mesh_frames, "PIECE_BYTES", 5000),
    ):
        return {"apart": survey(folder, some | {"moving.csv": {}, "vector.xdmf": {}})}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_tables(folder)
    write_meshes(folder)
    return folder, {name: found[0] for name, found in survey(folder, SOUND | FAULTY).items()}


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_rank_0_parses_and_all_get_the_same(files, ranks, tmp_path, run_python):
    folder, alone = files
    assert {name for name, found in alone.items() if isinstance(found, str)} == set(FAULTY)
    path = [str(Path(__file__).parents[1]), *sys.path]
    env = {"TMPDIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(path)}
    done = run_python(__file__, folder, ranks=ranks, env=env, timeout=120)
    assert done.returncode == 0, done.stderr
    for setting, results in json.loads(done.stdout).items():
        for name, (found, parsers, handed) in results.items():
            assert found == alone[name], (setting, name)
            assert parsers == (ranks if setting == "full" else 1), (setting, name)
            assert handed == (name in HANDED_OUT), (setting, name)
    assert not list(tmp_path.glob("tmp*"))


if __name__ == "__main__":
    vsi.print(json.dumps(in_all_settings(Path(sys.argv[1]))))
