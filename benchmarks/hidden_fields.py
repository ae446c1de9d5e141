"""Errors, coverage and time with a hidden field, beside a plain run with both fields measured."""

import argparse
import os
import resource
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
from known_cases import cases_in
from trials import table

import vsi_fenicsx as vsi

CASES = ("hidden-recovery", "hidden-substrate", "hidden-attractant", "bleached-binding")


def written(options, name, seed):
    """The case, and a file with both of its fields at 2 % noise."""
    module, folder, runs = import_module("partial_views"), options.folder / f"hidden-{seed}", []
    solved = module.solved

    def kept(*arguments, **more):
        runs.append(solved(*arguments, **more))
        return runs[-1]

    with mock.patch.object(module, "solved", kept):
        case = module.write(folder, seed, [name])[name]
    (t, x, fields), rng = runs[-1], np.random.default_rng(seed)
    noisy = [each + rng.normal(0, 0.02 * each.std(), each.shape) for each in fields]
    np.savez(folder / "both.npz", t=t, x=x, y=x, **dict(zip(case["truth"], noisy, strict=True)))
    return folder, case


def seconds(*arguments):
    """Of the processor, for a whole command; NaN if it fails."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "vsi_fenicsx", "identify", *arguments]
    has_failed = subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode
    return np.nan if has_failed else sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def row(options, name):
    errors, covered, times, ratios, warned = [], [], [], [], 0
    for seed in options.seeds:
        folder, case = written(options, name, seed)
        took = seconds(folder / case["path"], *case["flags"], "--json", folder / "result.json")
        if np.isnan(took):
            continue
        result = vsi.load_result(folder / "result.json")
        pairs = [
            (result.equations[field].terms[term], value)
            for field, terms in case["truth"].items()
            for term, value in terms.items()
        ]
        errors.append(max(abs(found.coefficient / value - 1) for found, value in pairs))
        covered += [e.interval[0] <= v <= e.interval[1] for e, v in pairs if np.ptp(e.interval)]
        times.append(took)
        ratios.append(took / seconds(folder / "both.npz"))
        warned += bool(result.warnings)
    return [
        name,
        f"{len(errors)} of {len(options.seeds)}",
        f"{100 * max(errors, default=np.nan):.1f}",
        f"{sum(covered)} of {len(covered)}",
        warned,
        f"{np.median(times):.0f}",
        f"{np.median(ratios):.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder that holds cases/")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(9, 12))
    parser.add_argument("--folder", type=Path, default=Path("output/known_answers"))
    options, os.environ["VSI_QUIET"] = parser.parse_args(), "1"
    cases_in(options.source, options.folder)
    heading = ["Case", "Answered", "Worst error, %", "Covered", "Warned", "Seconds", "Ratio"]
    table(heading, [row(options, name) for name in CASES])
