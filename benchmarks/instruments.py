"""Accuracy on what instruments deliver. It makes its own data.

Trials are kept in --folder, so a run resumes. Empty the folder to measure a change of code.
"""

import argparse
from functools import partial
from pathlib import Path

import camera
import numpy as np
import rods
import textbook
from trials import Ledger, summary, table

import vsi_fenicsx as vsi

FILMED = ("gray-scott", "swift-hohenberg", "fitzhugh-nagumo", "porous-fisher")


class Bench:
    def __init__(self, options):
        self.ledger, self.seeds, self.seen = Ledger(options.folder), options.seeds, []

    def cell(self, name, make, seeds=None, **options):
        """The summary of `make(seed)`, which gives data and its true terms, over the seeds."""

        def run(seed):
            data, truth = make(seed)
            return vsi.identify(data, library=textbook.library_for(truth), **options), truth

        trials = [
            self.ledger.trial(f"{name}-{s}", partial(run, s)) for s in range(seeds or self.seeds)
        ]
        self.seen += trials
        return summary(trials)

    def filmed(self, system, label, faults):
        def make(seed):
            data, truth = textbook.SYSTEMS[system](seed)
            return camera.filmed(data, faults, seed), truth

        return self.cell(f"{system}-{label}", make)


def plain(bench):
    levels = (0, 0.02, 0.1)
    rows = (
        [name, *(bench.filmed(name, p, [partial(camera.white, level=p)]) for p in levels)]
        for name in textbook.SYSTEMS
    )
    table(["White noise", *(f"{100 * p:g} %" for p in levels)], rows)


def faults(bench):
    rows = (
        [label, *(bench.filmed(name, label, steps) for name in FILMED)]
        for label, steps in camera.FAULTS.items()
    )
    table(["Fault", *FILMED], rows)


def sparse(bench):
    cases = {
        "Ten sensors": (partial(rods.sensors, 10), {}),
        'Five sensors, `--terms "lap(u)"`': (partial(rods.sensors, 5), {"terms": "lap(u)"}),
        "Rounded readings": (rods.rounded_readings, {}),
        "Four samples in five missing": (rods.mostly_missing, {}),
        "Drift through open ends, 10 % noise": (rods.drifting, {}),
    }
    rows = (
        [name, bench.cell(name[:4] + "rod", make, 10, **options)]
        for name, (make, options) in cases.items()
    )
    table(["On a rod", "Result"], rows)


def solvers(bench):
    schemes = {
        "Heat, Crank-Nicolson": (0.5, 1),
        "Heat, five backward Euler steps a frame": (1.0, 5),
        "Heat, forward Euler": (0.0, 150),
        "Nonlinear diffusion, exact in time": None,
    }
    grids = [(points, cells) for cells in (False, True) for points in (51, 201)]
    rows = (
        [
            name,
            *(bench.cell(f"{name}-{grid}", partial(rods.low_order, *grid, s), 3) for grid in grids),
        ]
        for name, s in schemes.items()
    )
    table(["Central differences", *(f"{n} {'cells' if c else 'nodes'}" for n, c in grids)], rows)


def heavy(bench):
    def noisy(source, level, seed):
        data, truth = source()
        size = np.sqrt(np.mean([data.read("u", i) ** 2 for i in range(len(data.times))]))
        return vsi.add_noise(data, sigma=level * size, seed=seed), truth

    sources = {
        "Kuramoto-Sivashinsky": textbook.kuramoto_sivashinsky,
        "Korteweg-de Vries": textbook.two_solitons,
        "Inviscid Burgers, from a sine": textbook.breaking_wave,
        "Inviscid Burgers, from a ramp": textbook.steepening_ramp,
    }
    rows = (
        [name, *(bench.cell(f"{name}-{p}", partial(noisy, source, p), 10) for p in (0.5, 1.0))]
        for name, source in sources.items()
    )
    table(["Noise over root mean square", "0.5", "1"], rows)


def honesty(trials):
    """Over all runs: coverage, and how right and wrong answers are warned of."""
    covered, counts = [], np.zeros((3, 2), dtype=int)
    for trial in trials:
        right = all(verdict["error"] is not None for verdict in trial.values())
        terms = np.array(
            [row for v in trial.values() for row in v["terms"].values()] if right else []
        )
        value, low, high, truth = terms.reshape(-1, 4).T
        covered += [*((low <= truth) & (truth <= high))]
        kind = 2 if not right else int(np.any(np.abs(value - truth) > high - low))
        counts[kind] += 1, any(verdict["warned"] for verdict in trial.values())
    kinds = ("Right", "Right terms, but off by twice the half-width", "Wrong terms")
    table(
        ["Runs", "Count", "With a warning"], ([k, *n] for k, n in zip(kinds, counts, strict=True))
    )
    vsi.print(f"\nThe intervals of right terms hold the truth in {np.mean(covered):.1%} of cases.")


STUDIES = {study.__name__: study for study in (plain, faults, sparse, solvers, heavy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--folder", type=Path, default=Path("output/instruments"))
    parser.add_argument("--seeds", type=int, default=2, help="of the systems in 2-D")
    arguments = parser.parse_args()
    for name in arguments.studies or STUDIES:
        STUDIES[name](bench := Bench(arguments))
        honesty(bench.seen)
