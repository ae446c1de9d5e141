"""Tables against pandas, what each rank reads, and how soon oversized files are refused.

Each figure comes from a fresh process. A table's memory is the rise of the peak over that after
the imports, and its time leaves the imports out. A refusal's time is that of the whole command.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas

sys.path.append(str(Path(__file__).parents[1] / "tests"))

CAP = 2 * 10**9
METER = """
import json, sys, time, pandas, vsi_fenicsx as vsi
from vsi_fenicsx.data.formats import delimited
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
load = vsi.load if sys.argv[1] == "vsi" else pandas.read_csv
before, wall, cpu = peak(), time.perf_counter(), time.process_time()
load(sys.argv[2])
print(json.dumps([time.perf_counter() - wall, time.process_time() - cpu, peak() - before]))
"""
RANK_METER = """
import json, sys, time, vsi_fenicsx as vsi
from mpi4py import MPI
from vsi_fenicsx.data import meshes, solver_output
from vsi_fenicsx.data.formats import delimited, vtk, vtx, xdmf
import adios2, pandas, scipy.spatial, vtkmodules.vtkIOHDF, vtkmodules.vtkIOXML
def count(file, key):
    return int(open("/proc/self/" + file).read().split(key)[1].split()[0])
def now():
    return [count("io", "rchar:") / 2**20, count("status", "VmHWM:") / 1024, time.perf_counter()]
MPI.COMM_WORLD.barrier()
before, data = now(), vsi.load(sys.argv[1])
data.over_frames(lambda i: [data.read("u", i).sum(), len(data.sites(i))], range(len(data.times)))
vsi.print(json.dumps(MPI.COMM_WORLD.gather([b - a for a, b in zip(before, now())])))
"""


def tables(rows):
    """By name, each table and the format of its numbers."""
    rng, side = np.random.default_rng(0), round((rows / 50) ** 0.5)
    t, x, y = (a.ravel() for a in np.mgrid[:50, :side, :side] * 0.125)
    grid = pandas.DataFrame({"t": t, "x": x, "y": y, "u": rng.random(len(t))})
    yield "grid, 17 digits", grid, None
    yield "grid, 6 digits", grid, "%.6g"
    yield "grid, shuffled", grid.sample(frac=1, random_state=0), None
    yield "grid, a text column", grid.assign(note="control"), None
    yield "grid, empty cells", grid.assign(u=grid.u.mask(grid.u < 0.1)), None
    yield "scattered", grid.assign(x=rng.random(len(t)), y=rng.random(len(t))), None


def compare_tables(folder, rows, repeats):
    print("| Table |", *(f"{x} | pandas | Ratio |" for x in ("Wall, s", "CPU, s", "Memory, MiB")))
    for name, table, digits in tables(rows):
        table.to_csv(path := folder / "table.csv", index=False, float_format=digits)
        figures = [
            [
                json.loads(subprocess.check_output([sys.executable, "-c", METER, reader, path]))
                for reader in ("vsi", "pandas")
            ]
            for _ in range(repeats)
        ]
        cells = [f"{a:.3g} | {b:.3g} | {a / b:.2f}" for a, b in np.min(figures, axis=0).T]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def write_series(folder, side, frames):
    """One series on triangles, in each format that DOLFINx writes."""
    from mpi4py import MPI  # isort: skip
    import dolfinx
    from dolfinx.io import VTKFile, VTXWriter, XDMFFile, vtkhdf

    comm, paths = MPI.COMM_SELF, [folder / f"mesh.{end}" for end in ("xdmf", "vtkhdf", "bp", "pvd")]
    mesh = dolfinx.mesh.create_unit_square(comm, side, side)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), name="u")
    vtkhdf.write_mesh(paths[1], mesh)
    with (
        XDMFFile(comm, paths[0], "w") as xdmf,
        VTXWriter(comm, paths[2], [u], mesh_policy=dolfinx.io.VTXMeshPolicy.reuse) as bp,
        VTKFile(comm, paths[3], "w") as pvd,
    ):
        xdmf.write_mesh(mesh)
        for t in map(float, range(frames)):
            u.interpolate(lambda x, t=t: np.sin(t + x[0] * x[1]))
            xdmf.write_function(u, t)
            vtkhdf.write_point_data(paths[1], mesh, np.sin(t + mesh.geometry.x[:, :2].prod(1)), t)
            bp.write(t)
            if t < frames / 10:  # each is text, and repeats the mesh
                pvd.write_function(u, t)
    return paths


def compare_ranks(folder, rows, side):
    """Load each file and use each frame once. The bytes are all that a rank asks the system for."""
    paths = []
    for name, table, digits in tables(rows):
        if name in ("grid, 17 digits", "scattered"):
            paths.append(folder / f"{name.partition(',')[0]}.csv")
            table.to_csv(paths[-1], index=False, float_format=digits)
    with ProcessPoolExecutor(1) as pool:  # mpirun cannot be started by a process that uses MPI
        paths += pool.submit(write_series, folder, side, 50).result()
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    print("| File | Ranks | Rank 0 reads, MiB | Another | Rank 0's peak, MiB | Another | Wall, s |")
    for path, ranks in product(paths, (1, 2, 4)):
        command = [mpirun, "-n", str(ranks), sys.executable, "-c", RANK_METER, path]
        first, *others = json.loads(subprocess.check_output(command, stdin=subprocess.DEVNULL))
        most = [f"{x:.1f}" for x in np.max(others, axis=0)] if others else ["", ""]
        cells = f"{first[0]:.1f} | {most[0]} | {first[1]:.1f} | {most[1]} | {first[2]:.2f}"
        print(f"| {path.name} | {ranks} | {cells} |", flush=True)


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def refusals(folder, side):
    from data.oversized import WRITERS

    print(f"| File of {side}² samples a frame | Exit status | Wall, s | CPU, s | Message |")
    for name, write in WRITERS.items():
        options = write(folder / name, side) or {}
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
        start, used = time.perf_counter(), children_cpu()
        done = subprocess.run(
            [sys.executable, "-m", "vsi_fenicsx", "identify", name, *flags],
            cwd=folder,
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
        )
        seconds, message = time.perf_counter() - start, " ".join(done.stderr.split())[:130]
        times = f"{seconds:.2f} | {children_cpu() - used:.2f}"
        print(f"| {name} | {done.returncode} | {times} | {message} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tables", "ranks", "over", "under"])
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--side", type=int, default=300, help="cells along a side of the mesh")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.part == "tables":
            compare_tables(Path(scratch), arguments.rows, arguments.repeats)
        elif arguments.part == "ranks":
            compare_ranks(Path(scratch), arguments.rows, arguments.side)
        else:
            refusals(Path(scratch), 30_000 if arguments.part == "over" else 13_000)
