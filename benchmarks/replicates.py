"""Coverage of the intervals across conditions, the tests' p-values, and the ranking of rivals."""

import argparse
import os
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from known_cases import cases_in
from scipy.stats import kstest
from trials import table

import vsi_fenicsx as vsi


def written(options, name, seed):
    """The case's file, its flags by name, and its truth."""
    cases_in(options.source, options.folder)
    folder = options.folder / f"studies-{seed}"
    case = import_module("studies").write(folder, seed, [name])[name]
    return folder / case["path"], case["flags"], case["truth"]


def conditions(options, name):
    right, covered, halves, p_values, seconds, warned = 0, [], [], {}, [], 0
    for seed in options.seeds:
        path, (_, group, _, by), truth = written(options, name, seed)
        start = time.process_time()
        result = vsi.identify(vsi.load_experiments(path, group=group), by=by)
        seconds.append(time.process_time() - start)
        [(field, equation)], warned = result.equations.items(), warned + bool(result.warnings)
        if set(equation.terms) != set(next(iter(truth["conditions"].values()))):
            continue
        right += 1
        for value, terms in truth["conditions"].items():
            for term, known in terms.items():
                low, high = result.at(**{by: value}).equations[field].terms[term].interval
                covered.append(low <= known <= high)
                halves.append((high - low) / 2 / abs(known))
        for term in truth["differs"]:
            p_values.setdefault(term, []).append(result.differences[field][term].p)
    tests = [
        f"`{term}` at most {max(p):.1g}"
        if truth["differs"][term]
        else f"`{term}` uniform, with p = {kstest(p, 'uniform').pvalue:.2f}"
        for term, p in p_values.items()
    ]
    figures = [f"{100 * np.mean(covered):.0f}", f"{100 * np.median(halves):.1f}", "; ".join(tests)]
    return [name, f"{right} of {len(options.seeds)}", warned, *figures, f"{np.median(seconds):.1f}"]


def energy(options):
    covered, halves, warned, start = [], [], 0, time.process_time()
    for seed in options.seeds:
        path, (_, group, *_), truth = written(options, "heated-anneals", seed)
        data = vsi.load_experiments(path, group=group)
        result = vsi.identify(data, terms="exp(-E/temperature)*lap(c)")
        (low, high), warned = result.parameters["E"].interval, warned + bool(result.warnings)
        covered.append(low <= truth["E"] <= high)
        halves.append((high - low) / 2 / truth["E"])
    figures = [f"{100 * np.mean(covered):.0f}", f"{100 * np.median(halves):.1f}"]
    return [
        "Activation energy",
        "",
        warned,
        *figures,
        "",
        f"{(time.process_time() - start) / len(halves):.1f}",
    ]


def rivals(options):
    weights = {}
    for seed in options.seeds:
        path, flags, _ = written(options, "rival-fronts", seed)
        for model in vsi.compare(path, dict(each.split("=") for each in flags[1::2])).models:
            weights.setdefault(model.name, []).append(model.weight)
    return [[name, f"{min(own):.2g}", f"{max(own):.2g}"] for name, own in weights.items()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder that holds cases/")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(20))
    parser.add_argument("--folder", type=Path, default=Path("output/known_answers"))
    options, os.environ["VSI_QUIET"] = parser.parse_args(), "1"
    heading = [
        "Case",
        "Right terms",
        "Warned",
        "Covered, %",
        "Median half-width, %",
        "p",
        "Seconds",
    ]
    table(
        heading,
        [
            *(conditions(options, name) for name in ("heated-anneals", "dosed-cells")),
            energy(options),
        ],
    )
    table(["Model", "Least weight", "Greatest"], rivals(options))
