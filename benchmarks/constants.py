"""Halve and double each constant of the selection, and see whether any selected term changes.

Each of the textbook systems is assembled once for each level of noise, and analysed many times.
"""

import argparse
import sys
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from unittest.mock import patch

import camera
import textbook
from trials import table

import vsi_fenicsx as vsi
from vsi_fenicsx.discovery import regression
from vsi_fenicsx.discovery.analysis import Analysis

CONSTANTS = {
    "selection.criterion": (
        "FREEDOM",
        "PRECISION",
        "APPROXIMATION",
        "RESEMBLANCE",
        "COMPLEXITY",
        "NOISE_DOUBT",
        "SMALL_ERROR",
        "UNEXPLAINED",
    ),
    "selection.truncation": ("BOUND",),
    "selection.hausman": ("INFORMATION",),
    "discovery.boundary_choice": ("TOLERANCE",),
}


def scaled(module, name, factor):
    """A context in which the constant is scaled, also where it has been imported."""
    value, stack = getattr(import_module(f"vsi_fenicsx.{module}"), name), ExitStack()
    for label, user in list(sys.modules.items()):
        if label.startswith("vsi_fenicsx.") and vars(user).get(name) is value:
            stack.enter_context(patch.object(user, name, value * factor))
    return stack


def selector(data, truth):
    """Assemble, and return a function that gives the terms of each equation."""
    with patch.object(regression, "wide_result", wraps=regression.wide_result) as conclusion:
        vsi.identify(data, library=textbook.library_for(truth))
    problem, method, analysis, _, calibration = conclusion.call_args.args

    def selected():
        findings = Analysis(problem, analysis.assembled, method).conclude(calibration.imitated)
        return [finding.selection.fit.subset for finding in findings]

    return selected


def changes(systems, levels):
    """For each constant and factor, the cases whose terms change."""
    found = {(m, name, f): [] for m, names in CONSTANTS.items() for name in names for f in (0.5, 2)}
    for system in systems:
        data, truth = textbook.SYSTEMS[system]()
        for level in levels:
            selected = selector(camera.filmed(data, [partial(camera.white, level=level)]), truth)
            usual, case = selected(), f"{system} at {100 * level:g} %"
            for key, cases in found.items():
                with scaled(*key):
                    cases += [case] * (selected() != usual)
            print(f"{case}: {sum(case in c for c in found.values())} changes", file=sys.stderr)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=textbook.SYSTEMS, default=textbook.SYSTEMS)
    parser.add_argument("--levels", nargs="+", type=float, default=(0, 0.02, 0.1))
    options = parser.parse_args()
    found = changes(options.systems, options.levels)
    rows = (
        [f"`{name}`", *(", ".join(found[module, name, f]) or "none" for f in (0.5, 2))]
        for module, names in CONSTANTS.items()
        for name in names
    )
    table(["Constant", "Changes if halved", "If doubled"], rows)
