"""Repeat the paper's study: 4 models, 4 samplings, clean and noisy, by each method.

Simulations and trials are kept in --folder. Run it again after a kill, and it goes on.
"""

import argparse
from functools import partial
from pathlib import Path

from trials import Ledger, percent, table

import vsi_fenicsx as vsi
from vsi_fenicsx.core.parallel import on_root

FACTORS = (1, 2, 4, 8)
SIGMA = {1: 1e-4, 2: 1e-4, 3: 1e-5, 4: 1e-5}
# Worst errors in % at 400², 200², 100² and 50², as Wang, Huan and Garikipati report them.
PUBLISHED = {
    (1, False): ["0 / 0", "1.15 / 0.56", "5.14 / 1.83", "13.9 / 4.83"],
    (2, False): ["0 / 0", "30 / 0.57", "47.1 / 1.87", "17† / 5"],
    (3, False): ["0 / 0", "1.01 / 0.92", "3.9 / 4.9", "24* / 30"],
    (4, False): ["0 / 0", "1.2 / 1.14", "3.28 / 4.58", "20.6* / 14.7"],
    (1, True): ["4.05 / ✗", "1.42 / 53", "5.15 / 6.19", "13.8 / 4.3"],
    (2, True): ["1.8 / ✗", "30.3 / ✗", "47 / 7.3", "17.22† / 4.38"],
    (3, True): ["✗ / ✗", "✗ / ✗", "30.2 / 30.3", "24.1* / 30.3"],
    (4, True): ["✗ / 1.065", "✗ / 1.066", "9.17 / 4.57", "20.7* / 14.7"],
}
# The paper protects this term, and only where it marks C1's error with *.
PROTECTED = "C1:div(C2^2*grad(C1))"
METHODS = {
    "paper": ("`--method paper`", vsi.PaperMethod()),
    "fixed": ("with `--alpha 1,10`", vsi.PaperMethod(alpha=(1, 10))),
    "wide": ("Default", vsi.WideMethod()),
}


def parser(description):
    """The options that decide the simulations."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--folder", type=Path, default=Path("output/paper_study"))
    parser.add_argument("--cells", type=int, default=400, help="a side; a multiple of 8")
    parser.add_argument("--seed", type=int, default=0, help="of the start and of the noise")
    return parser


def run_name(options, number):
    return f"model{number}-{options.cells}-{options.seed}"


def sampled(options, number, factor, sigma):
    """Every `factor`-th node of a model's simulation, with noise added after that."""
    path = options.folder / f"{run_name(options, number)}.npz"
    if not on_root(path.exists):
        on_root(lambda: options.folder.mkdir(parents=True, exist_ok=True))
        steps = {"start": 10, "dt": 1, "steps": 10}
        vsi.simulate(f"model{number}", cells=options.cells, seed=options.seed, out=path, **steps)
    coarse = vsi.coarsen(vsi.load(path), factor)
    return vsi.add_noise(coarse, sigma=sigma, seed=factor + 10 * options.seed)


def identified(data, number, method, protected):
    prior = vsi.Prior(protect=[PROTECTED] if protected and method != "wide" else [])
    result = vsi.identify(data, method=METHODS[method][1], prior=prior)
    return result, vsi.benchmark_model(f"model{number}")


def rows(options):
    ledger, errors = Ledger(options.folder / "trials"), {name: [] for name in options.methods}
    for number in options.models:
        for sigma in (0, SIGMA[number]):
            for factor, published in zip(FACTORS, PUBLISHED[number, sigma > 0], strict=True):
                data = sampled(options, number, factor, sigma)
                cells = [number, f"{sigma:g}", f"{options.cells // factor}²", published]
                for method in options.methods:
                    verdicts = ledger.trial(
                        f"{run_name(options, number)}-{sigma:g}-{factor}-{method}",
                        partial(identified, data, number, method, "*" in published),
                    )
                    errors[method] += [verdict["error"] for verdict in verdicts.values()]
                    cells.append(" / ".join(map(percent, errors[method][-len(verdicts) :])))
                yield cells
    theirs = [
        None if error == "✗" else error
        for (number, _), cells in PUBLISHED.items()
        for error in " / ".join(cells).split(" / ")
        if number in options.models
    ]
    counts = [f"{len(e) - e.count(None)} of {len(e)}" for e in (theirs, *errors.values())]
    yield ["Right", "", "", *counts]


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("--models", type=int, nargs="+", choices=SIGMA, default=list(SIGMA))
    flags.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = flags.parse_args()
    labels = [METHODS[name][0] for name in options.methods]
    table(["Model", "σ", "Samples", "Published", *labels], rows(options))
