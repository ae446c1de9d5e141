"""Regression beside refinement, as the tables of docs/refinement.md.

Each case is kept in --folder, so a run resumes. Empty the folder to measure a change of code.
"""

import argparse
import json
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import spectral
from measured import PHOTOBLEACHING, SCRATCH, replicates
from trials import judge, percent, table

import vsi_fenicsx as vsi
from vsi_fenicsx.core.atomic import write_text
from vsi_fenicsx.core.parallel import WORLD, on_root

# Model, noise, and every how many frames are kept.
REFERENCE = [(1, 0.001, 4), *((model, noise, 1) for noise in (0.2, 0.5) for model in (1, 2, 3, 4))]
LINES = {"Allen-Cahn": spectral.allen_cahn, "Cahn-Hilliard": spectral.cahn_hilliard}


def both(folder, name, make, **options):
    """The regression's result, the refined one and its seconds, from file or from `make()`."""
    paths = [folder / f"{name}_{kind}.json" for kind in ("regression", "refined", "seconds")]
    if not on_root(paths[2].exists):
        data = make()
        vsi.identify(data, **options).save(paths[0])
        wall, cpu = time.perf_counter(), time.process_time()
        refined = vsi.identify(data, refine=True, **options)
        seconds = [time.perf_counter() - wall, time.process_time() - cpu, WORLD.size]
        refined.save(paths[1])
        on_root(lambda: write_text(paths[2], json.dumps(seconds)))
    return *map(vsi.load_result, paths[:2]), on_root(lambda: json.loads(paths[2].read_text()))


def degraded(data, noise, every):
    frames = range(0, len(data.times), every)
    fields = {name: np.array([data.read(name, i) for i in frames]) for name in data.names}
    return vsi.add_noise(replace(data, times=data.times[::every], fields=fields), relative=noise)


def errors(result, truth):
    return " / ".join(
        percent(verdict["error"]) + "!" * verdict["warned"]
        for verdict in judge(result, truth).values()
    )


def with_interval(estimate, digits):
    half = np.ptp(estimate.interval) / 2
    return f"{estimate.coefficient:.{digits}f} ± {half:.{digits}f}"


def reference(options):
    for number, noise, every in REFERENCE:
        model = f"model{number}"
        name = f"{model}_{100 * noise:g}"
        if options.only and name not in options.only:
            continue
        clean, truth = spectral.reference(model, options.data)
        make = partial(degraded, clean, noise, every)
        *results, (wall, cpu, ranks) = both(options.folder, name, make)
        cells = [errors(result, truth) for result in results]
        yield number, f"{100 * noise:g} %", 0.25 * every, *cells, f"{wall:.0f}", f"{cpu:.0f}", ranks


def scratch(options):
    for seeding, (diffusivity, rate) in SCRATCH.items():
        make = partial(replicates, options.data / "public", seeding)
        refined = both(options.folder, f"scratch_{seeding}", make, terms="lap(u),u,u^2")[1]
        terms = refined.equations["u"].terms
        capacity = -1e3 * terms["u"].coefficient / terms["u^2"].coefficient
        spread, growth = with_interval(terms["lap(u)"], 0), with_interval(terms["u"], 3)
        yield seeding, diffusivity, spread, rate, growth, f"{capacity:.2f}"


def bleaching(options):
    for name, published in PHOTOBLEACHING.items():
        path = options.data / "public" / f"frap_popc_{name}.npz"
        for label, terms in (("selected", None), ("named", "lap(u),u")):
            make = partial(vsi.load, path, fields="u=intensity")
            refined = both(options.folder, f"frap_{name}_{label}", make, terms=terms)[1]
            found = refined.equations["u"].terms
            cell = with_interval(found["lap(u)"], 2) if "lap(u)" in found else "✗"
            yield name, f"{label}: `{'`, `'.join(found)}`", published, cell


def intervals(options):
    for name, solve in LINES.items():
        data, truth = solve(points=128)
        for noise in (0.05, 0.3):
            runs = [
                both(
                    options.folder,
                    f"{name}_{noise}_{seed}",
                    partial(vsi.add_noise, data, relative=noise, seed=seed),
                    terms=list(truth["u"]),
                    boundary="natural",
                )
                for seed in range(options.seeds)
            ]
            cells = []
            for kind in range(2):
                found = [list(judge(run[kind], truth)["u"]["terms"].values()) for run in runs]
                value, low, high, true = np.transpose(found, (2, 0, 1))
                spread = np.sqrt(np.mean((value / true - 1) ** 2))
                half = np.sqrt(np.mean(((high - low) / 2 / true) ** 2))
                covered = np.mean((low <= true) & (true <= high))
                cells += [percent(spread), percent(half), f"{covered:.0%}"]
            yield name, f"{100 * noise:g} %", *cells


TABLES = {
    "reference": (reference, "Model,Noise,Δt,Regression,Refined,Wall s,CPU s a rank,Ranks"),
    "scratch": (
        scratch,
        "Seeding,D published,D refined,λ published,λ refined,1000 K",
    ),
    "bleaching": (bleaching, "Series,Terms,D published,D refined"),
    "intervals": (
        intervals,
        "Equation,Noise,Regression error,Half-width,Covered,Refined error,Half-width,Covered",
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=list(TABLES), help="default: all")
    parser.add_argument(
        "--data", type=Path, help="reference and public data; by default, what can be made here"
    )
    parser.add_argument("--folder", type=Path, default=Path("output/refinement"))
    parser.add_argument("--only", nargs="+", help="reference cases, such as model3_20")
    parser.add_argument("--seeds", type=int, default=25, help="for the intervals")
    options = parser.parse_args()
    made = [name for name in TABLES if options.data or name in ("reference", "intervals")]
    if set(options.tables) - set(made):
        parser.error("The measured series need their folder. Give it with --data.")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.tables or made:
        rows, heading = TABLES[name]
        table(heading.split(","), rows(options))


if __name__ == "__main__":
    main()
