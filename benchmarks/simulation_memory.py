"""Memory of simulations: with ten times the steps, and over two hundred calls in one process."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from metered import record_peak_memory
from trials import table
from workloads import MPIRUN

import vsi_fenicsx as vsi
from vsi_fenicsx import cli

SETTLED = 20  # calls after which the libraries have filled their own caches


def in_ranks(ranks, *arguments):
    """Run one of this file's workers, and give the sum over ranks of the kB that they leave."""
    with tempfile.TemporaryDirectory() as folder:
        command = [MPIRUN, "-n", ranks, sys.executable, __file__, "--worker", folder, *arguments]
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
        parts = [map(int, path.read_text().split()) for path in Path(folder).glob("*.kb")]
    return [sum(column) / 1024 for column in zip(*parts, strict=True)]


def steps_worker(folder, suffix, steps):
    run = ["--cells=128", "--start=0", "--dt=0.01", f"--steps={steps}"]
    if status := cli.main(["simulate", "model1", *run, f"--out={folder}/a{suffix}"]):
        sys.exit(status)
    record_peak_memory(folder)


def calls_worker(folder, name, count):
    data = vsi.simulate("model1", cells=12, size=10, start=1, steps=2)
    call = {
        "simulate": lambda: vsi.simulate("model1", cells=48, start=0, steps=1),
        "simulate, LU": lambda: vsi.simulate("model1", cells=48, start=0, steps=1, solver="lu"),
        "forecast": lambda: vsi.forecast("model1", data, cells=8, tolerance=1e-2),
    }[name]
    resident = []
    for _ in range(int(count)):
        call()
        resident.append(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
    Path(folder, f"{data.comm.rank}.kb").write_text(f"{resident[SETTLED - 1]} {resident[-1]}")


def steps(options):
    def rows():
        for suffix in (".npz", ".h5", ".xdmf"):
            (few,), (many,) = (in_ranks(options.ranks, "steps", suffix, n) for n in (40, 400))
            yield [f"`{suffix}`", f"{few:.0f} MB", f"{many:.0f} MB", f"{many / few:.2f}"]

    table(["Output", "40 steps", "400 steps", "Ratio"], rows())


def calls(options):
    def rows():
        for name in ("simulate", "simulate, LU", "forecast"):
            early, late = in_ranks(options.ranks, "calls", name, 200)
            yield [name, f"{early:.0f} MB", f"{late:.0f} MB", f"{late / early:.2f}"]

    table(["Call", f"After {SETTLED}", "After 200", "Ratio"], rows())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        scratch, kind, *rest = sys.argv[2:]
        {"steps": steps_worker, "calls": calls_worker}[kind](scratch, *rest)
        sys.exit()
    studies = {"steps": steps, "calls": calls}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--ranks", type=int, default=2)
    chosen = parser.parse_args()
    for study in chosen.studies:
        studies[study](chosen)
