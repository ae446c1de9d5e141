"""Whole-process time of long and large series, and of refinement, beside the first release's."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import spectral
from trials import table
from workloads import HERE, MPIRUN, RELEASE, model1, thin_series, unpacked_release

import vsi_fenicsx as vsi


def seconds(source, ranks, *arguments):
    """Of the second run, as the first fills the form cache."""
    command = [MPIRUN, "-n", str(ranks), sys.executable, "-m", "vsi_fenicsx", *map(str, arguments)]
    env = {**os.environ, "PYTHONPATH": str(source), "VSI_QUIET": "1", "OPENBLAS_NUM_THREADS": "1"}
    for _ in range(2):
        start = time.perf_counter()
        subprocess.run(command, cwd=source, env=env, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def rows(folder, release):
    noisy = folder / "model1_101x41_heavy.npz"
    vsi.save(vsi.add_noise(spectral.schnakenberg()[0], relative=0.2), noisy)
    for name, ranks, arguments in (
        ("4,000 frames of 12 points", 1, [thin_series(folder)]),
        ("2048² × 100, two fields", 2, [model1(folder, 2048, 100)]),
        ("`--refine`, Model 1, 101² × 41, 20 % noise", 1, [noisy, "--refine"]),
        ("The same", 2, [noisy, "--refine"]),
    ):
        old, new = (seconds(s, ranks, "identify", *arguments) for s in (release, HERE.parent))
        yield [name, ranks, f"{old:.1f} s", f"{new:.1f} s", f"{new / old:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("output/workloads"))
    data = parser.parse_args().folder.resolve()
    data.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        unpacked = unpacked_release(scratch)
        table(["Task", "Ranks", RELEASE, "Now", "Ratio"], rows(data, unpacked))
