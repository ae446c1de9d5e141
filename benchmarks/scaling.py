"""How time, memory and traffic grow with frames, samples, terms and ranks."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import spectral
import workloads
from trials import table
from workloads import HERE, MODEL1, MPIRUN, identify_command, measure, model1, worst_error

import vsi_fenicsx as vsi
from vsi_fenicsx.discovery import trials


def growth(folder):
    def rows():
        first = None
        for points, frames in ((401, 41), (401, 410), (1269, 41)):
            command = identify_command(model1(folder, points, frames))
            runs = [measure(command) for _ in range(3)]
            seconds, memory = (median(run[i] for run in runs) for i in (0, 1))
            first = first or (seconds, memory)
            yield [
                f"{points}² × {frames}",
                f"{seconds:.1f} s",
                f"{seconds / first[0]:.2f}",
                f"{memory:.0f} MB",
                f"{memory / first[1]:.2f}",
                worst_error(runs[0][2], MODEL1),
            ]

    table(["Samples", "Time", "Ratio", "Peak memory", "Ratio", "Worst error"], rows())


def large(folder):
    def row(name, path, truth):
        seconds, memory, found = measure(identify_command(path))
        size = f"{path.stat().st_size / 2**20:.0f} MB"
        return [name, size, f"{seconds:.0f} s", f"{memory:.0f} MB", worst_error(found, truth)]

    cases = [
        ("2048² × 100, two fields", model1(folder, 2048, 100), MODEL1),
        ("128³ × 20, one field", workloads.allen_cahn_3d(folder, 128), workloads.ALLEN_CAHN),
    ]
    table(["Samples", "File", "Time", "Peak memory", "Worst error"], (row(*case) for case in cases))


def assembly(_):
    def run(ranks):
        command = [MPIRUN, "-n", str(ranks), sys.executable, HERE / "assembly_speed.py"]
        return [float(word) for word in subprocess.check_output(command).split()]

    times = {ranks: run(ranks) for ranks in (1, 2)}
    rows = [
        [
            ranks,
            f"{fused:.2f} s",
            f"{times[1][0] / fused:.2f}",
            f"{apart:.2f} s",
            f"{apart / fused:.1f}",
        ]
        for ranks, (fused, apart) in times.items()
    ]
    table(["Ranks", "Fused", "Speed-up", "A form a term", "Over fused"], rows)


def traffic(folder):
    def row(points, ranks, counter):
        with tempfile.TemporaryDirectory() as tally:
            command = identify_command(model1(folder, points, 41), ranks)
            command[3:3] = ["env", f"LD_PRELOAD={counter}", f"BYTES_FOLDER={tally}"]
            found = measure(command)[2]
            first, *others = (
                int(Path(tally, f"{i}.bytes").read_text()) / 2**20 for i in range(ranks)
            )
        return [
            f"{points}² × 41",
            ranks,
            f"{first:.1f} MB",
            f"{max(others):.2f} MB",
            worst_error(found, MODEL1),
        ]

    with tempfile.TemporaryDirectory() as scratch:
        counter, prefix = Path(scratch, "count_bytes.so"), Path(sys.prefix)
        library = next((prefix / "lib").glob("libmpi.so*"))
        flags = ["-shared", "-fPIC", f"-I{prefix}/include", f"-Wl,-rpath,{library.parent}"]
        subprocess.run(["cc", *flags, HERE / "count_bytes.c", library, "-o", counter], check=True)
        cases = [(401, 2), (401, 4), (401, 8), (401, 16), (1269, 2)]
        heading = ["Samples", "Ranks", "Received by rank 0", "Most by another", "Worst error"]
        table(heading, (row(*case, counter) for case in cases))


def selection(_):
    """Time each equation's searches, as called by a whole identification."""
    first, second = (
        spectral.schnakenberg(seed=s, d=d)[0] for s, d in ((0, (1, 40)), (1, (0.8, 25)))
    )
    frames = range(len(first.times))
    fields = {
        name: np.array([data.read(old, i) for i in frames])
        for data, names in ((first, ("C1", "C2")), (second, ("C3", "C4")))
        for name, old in zip(names, data.names, strict=True)
    }
    select, seconds = trials.ranked, []

    def timed(*arguments):
        start = time.perf_counter()
        chosen = select(*arguments)
        seconds.append(time.perf_counter() - start)
        return chosen

    def row(count):
        subset = dict(list(fields.items())[:count])
        data = vsi.from_arrays(t=first.times, x=first.axes[0], y=first.axes[1], fields=subset)
        seconds.clear()
        result = vsi.identify(vsi.add_noise(data, relative=0.01))
        terms = result.settings["request"]["candidates"]
        return [count, terms, f"{sum(seconds):.2f} s", worst_error(result.coefficients, MODEL1)]

    trials.ranked = timed
    table(["Fields", "Terms", "All equations", "Worst error, C1 and C2"], map(row, (2, 4)))
    trials.ranked = select


def start_up(_):
    def seconds(*command):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    python = [MPIRUN, "-n", "2", sys.executable, "-c"]
    commands = {
        "`vsi --help`": [sys.executable, "-m", "vsi_fenicsx", "--help"],
        "Importing DOLFINx, on two ranks": [*python, "import mpi4py.MPI, dolfinx.fem.petsc"],
        "With SciPy and this package": [*python, "import vsi_fenicsx as vsi; vsi.identify"],
    }
    rows = (
        [name, f"{median(seconds(*c) for _ in range(7)):.2f} s"] for name, c in commands.items()
    )
    table(["Command", "Time"], rows)


def repeats(_):
    """Memory after so many calls of `identify` in one process. Run it under mpirun too."""
    data = vsi.add_noise(spectral.cahn_hilliard(points=96)[0], relative=0.001)
    methods = ["wide", vsi.WideMethod(representation="nodal"), "paper"]

    def rows():
        for call in range(1, 211):
            vsi.identify(data, method=methods[call % 3], library="patterns")
            if call in (10, 110, 210):
                status = Path("/proc/self/status").read_text()
                yield [call, f"{int(status.split('VmRSS:')[1].split()[0]) / 1024:.0f} MB"]

    table(["Calls", "Memory of rank 0"], rows())


STUDIES = {f.__name__: f for f in (growth, large, assembly, traffic, selection, start_up, repeats)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--folder", type=Path, default=Path("output/workloads"))
    arguments = parser.parse_args()
    for study in arguments.studies or STUDIES:
        STUDIES[study](arguments.folder)
