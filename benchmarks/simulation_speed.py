"""Whole-process time of `vsi simulate` on Model 3: beside the release, by size, beside py-pde."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import spectral
from trials import table
from workloads import HERE, MPIRUN, RELEASE, unpacked_release

import vsi_fenicsx as vsi

RUN = ["--start", 2, "--dt", 0.5, "--steps", 10]
END, SIZE = 7.0, 40.0
# The run to the first frame stops Newton at a tenth of its tolerance, 1e-2 of the spread.
AGREEMENT = 1e-3


def timed(command, folder, **environment):
    """The wall seconds of a command, and the CPU seconds of all its processes."""
    wall, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        list(map(str, command)),
        cwd=folder,
        env={**os.environ, "VSI_QUIET": "1", "OPENBLAS_NUM_THREADS": "1", **environment},
        check=True,
        stdout=subprocess.DEVNULL,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter() - wall, sum(after[:2]) - sum(before[:2])])


def simulation(options, folder, flags, source=HERE.parent):
    """The seconds of a run with a warm form cache, and its frames as (field, t, x, y)."""
    command = [sys.executable, "-m", "vsi_fenicsx", "simulate", "model3", "--out", "a.npz", *flags]
    timed([*command, "--cells", 8, "--steps", 0], folder, PYTHONPATH=str(source))
    command = [MPIRUN, "-n", options.ranks, *command]
    runs = [timed(command, folder, PYTHONPATH=str(source)) for _ in range(options.repeats)]
    return np.median(runs, axis=0), fields_of(folder / "a.npz")


def fields_of(path):
    with np.load(path) as file:
        return np.array([file["C1"], file["C2"]])


def release(options, folder):
    """The same command at the released commit, which comes from this clone's history."""
    flags = ["--cells", 200, *RUN]
    before, expected = simulation(options, folder, flags, unpacked_release(folder))
    now, frames = simulation(options, folder, flags)
    difference = np.abs(frames - expected).max() / expected[:, 0].std()
    rows = [
        [name, f"{wall:.1f} s", f"{wall / before[0]:.2f}", f"{cpu:.1f} s", f"{cpu / before[1]:.2f}"]
        for name, (wall, cpu) in {RELEASE: before, "now": now}.items()
    ]
    table(["Version", "Time", "Ratio", "CPU time", "Ratio"], rows)
    print(f"\nThe frames differ by at most {difference:.1e} of the first one's spread.")
    if not difference < AGREEMENT:
        raise SystemExit(f"That is more than {AGREEMENT:g}.")


def growth(options, folder):
    """The time over N log N, for N unknowns, as a ratio to that of the smallest mesh."""

    def rows():
        first = None
        for cells in options.cells:
            seconds, _ = simulation(options, folder, ["--cells", cells, *RUN])
            unknowns = 4 * (cells + 1) ** 2
            cost = seconds / (unknowns * np.log(unknowns))
            first = cost if first is None else first
            (wall, cpu), (by_wall, by_cpu) = seconds, cost / first
            times = [f"{wall:.1f} s", f"{by_wall:.2f}", f"{cpu:.1f} s", f"{by_cpu:.2f}"]
            yield [f"{cells}²", f"{unknowns:,}", *times]

    table(["Cells", "Unknowns", "Time", "Over N log N", "CPU time", "Over N log N"], rows())


def cosine_series(fields, x):
    """Fields that are given at the vertices of an even grid, on the grid with the axis `x`."""
    count = fields.shape[-1]
    waves = [
        np.cos(np.pi * np.outer(at / SIZE, np.arange(count)))
        for at in (np.linspace(0, SIZE, count), x)
    ]
    resample = waves[1] @ np.linalg.inv(waves[0])
    return resample @ fields @ resample.T


def peer(options, folder):
    """Beside py-pde on its coarsest grid that is as near a spectral solution as our run."""
    seeded = vsi.simulate("model3", cells=100, start=0, steps=0)
    start = np.array([seeded.read(name, 0) for name in seeded.names])
    solution = spectral.three_wells(start=start, times=[END])[0]
    exact = np.array([solution.read(name, 0) for name in solution.names])

    def error(fields, x):
        return np.sqrt(np.mean((fields - cosine_series(exact, x)) ** 2)) / exact.std()

    def py_pde(cells, backend):
        x = (np.arange(cells) + 0.5) * SIZE / cells
        np.save(folder / "start.npy", cosine_series(start, x))
        command = [options.peer_python, HERE / "run_py_pde.py", SIZE, END, backend, folder]
        return timed(command, folder), error(np.load(folder / "end.npy"), x)

    ours, frames = simulation(options, folder, ["--cells", 200, *RUN])
    target = error(frames[:, -1], np.linspace(0, SIZE, frames.shape[-1]))
    ladder, reached = iter([25, 35, 50, 70, 100, 140]), np.inf
    while reached > target:
        _, reached = py_pde(cells := next(ladder), "numpy")
    # Compiling pays only on a fine grid, so the faster backend counts.
    theirs, backend = min(
        (median(py_pde(cells, backend)[0][0] for _ in range(options.repeats)), backend)
        for backend in ("numpy", "numba")
    )
    rows = [
        [name, f"{n}²", f"{100 * off:.2g} %", f"{seconds:.1f} s", f"{seconds / theirs:.2f}"]
        for name, n, off, seconds in (
            (f"py-pde, {backend}", cells, reached, theirs),
            ("vsi", 200, target, ours[0]),
        )
    ]
    table(["Program", "Cells", "Error", "Time", "Ratio"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (release, growth, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cells", type=int, nargs="+", default=[100, 200, 400], help="for growth")
    parser.add_argument("--peer-python", type=os.path.abspath, help="an interpreter with py-pde")
    chosen = parser.parse_args()
    if "peer" in chosen.studies and not chosen.peer_python:
        parser.error("peer needs --peer-python")
    for name in chosen.studies:
        with tempfile.TemporaryDirectory() as scratch:
            studies[name](chosen, Path(scratch))
