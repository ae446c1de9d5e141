"""Whole-process time and memory beside PySINDy: two ranks against two threads."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from trials import table
from workloads import HERE, MODEL1, identify_command, measure, model1, worst_error

TWO_THREADS = {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}


def rows(options):
    for points in (401, 101):
        path = model1(options.folder, points, 41, ".npz")
        ours, peer = identify_command(path), [options.peer_python, HERE / "run_pysindy.py", path]
        measure(ours)  # fills the form cache
        runs = {"PySINDy": [], "vsi": [], "vsi, cold form cache": []}
        for _ in range(options.repeats):
            runs["PySINDy"].append(measure(peer, TWO_THREADS))
            runs["vsi"].append(measure(ours))
            with tempfile.TemporaryDirectory() as empty:
                runs["vsi, cold form cache"].append(measure(ours, {"XDG_CACHE_HOME": empty}))
        medians = {name: [median(run[i] for run in runs[name]) for i in (0, 1)] for name in runs}
        for name, (seconds, memory) in medians.items():
            yield [
                f"{points}² × 41",
                name,
                f"{seconds:.1f} s",
                f"{seconds / medians['PySINDy'][0]:.2f}",
                f"{memory:.0f} MB",
                f"{memory / medians['PySINDy'][1]:.2f}",
                worst_error(runs[name][-1][2], MODEL1),
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="an interpreter that has PySINDy")
    parser.add_argument("--folder", type=Path, default=Path("output/workloads"))
    parser.add_argument("--repeats", type=int, default=3)
    heading = ["Samples", "Program", "Time", "Ratio", "Peak memory", "Ratio", "Worst error"]
    table(heading, rows(parser.parse_args()))
