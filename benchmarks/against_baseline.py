"""Processor time of the whole process, over that of a plain NumPy script on the same file.

The script is `baseline.py` in the folder of the known cases. It has one assembly and one score, and
knows no walls, gaps or faults.
"""

import os
import resource
import subprocess
import sys
from statistics import median

from known_answers import parser
from known_cases import cases_in
from trials import table

FILES = {
    "views": ["fisher-left"],
    "measured": ["dye_electrophoresis", "beads"],
    "pde_find": ["kuramoto_sivashinsky-0.1"],
    "reference": ["model1-0.01", "model3-0.01"],
    "textbook": ["gray-scott-0.02", "plume-0.02"],
    "wider": ["burgers-2d-0.02", "wave-0.02"],
    "camera": ["gray-scott-flicker", "swift-hohenberg-blurred", "fitzhugh-nagumo-correlated"],
    "functions": ["holling-0.02"],  # without its flags, no library explains it
}
QUIET = {"VSI_QUIET": "1", "OPENBLAS_NUM_THREADS": "1"}


def seconds(*arguments):
    """The lesser of two runs, of which the first fills the form cache."""

    def run():
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(command, env=os.environ | QUIET, check=True, stdout=subprocess.DEVNULL)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    return min(run() for _ in range(2))


def rows(options):
    cases, ratios = cases_in(options.source, options.folder), []
    for group, names in FILES.items():
        for case in (each for each in getattr(cases, group)(0) if each.name in names):
            ours = seconds("-m", "vsi_fenicsx", "identify", case.write())
            theirs = seconds(options.source / "baseline.py", case.write(), "transport")
            ratios.append(ours / theirs)
            yield [case.name, f"{theirs:.2f} s", f"{ours:.2f} s", f"{ratios[-1]:.1f}"]
    yield ["Median, worst", "", "", f"{median(ratios):.1f}, {max(ratios):.1f}"]


if __name__ == "__main__":
    table(["File", "Baseline", "vsi", "Ratio"], rows(parser(__doc__).parse_args()))
