"""A table's loading against pandas, and how soon oversized files are refused under a memory cap.

Each figure comes from a fresh process. A table's memory is the rise of the peak over that after
the imports, and its time leaves the imports out. A refusal's time is that of the whole command.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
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
    parser.add_argument("part", choices=["tables", "over", "under"])
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.part == "tables":
            compare_tables(Path(scratch), arguments.rows, arguments.repeats)
        else:
            refusals(Path(scratch), 30_000 if arguments.part == "over" else 13_000)
