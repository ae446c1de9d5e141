"""Laws outside the default library with no flag, and learnt functions with their bands."""

import argparse
import time

import numpy as np
from laws import UNKNOWN, WIDER, couple, function_errors
from trials import judge, percent, summary, table

import vsi_fenicsx as vsi

NOISES = 0.02, 0.1
COUPLES = {
    "constant": lambda c: 1 + 0 * c,
    "rises 5 times": lambda c: np.exp(1.6 * c),
    "rises 100 times": lambda c: 100**c,
    "peaked": lambda c: 1 + 3 * np.exp(-(((c - 0.5) / 0.2) ** 2)),
}


def timed(data, **options):
    start = time.perf_counter()
    return vsi.identify(data, **options), time.perf_counter() - start


def wider(seeds):
    for name, law in WIDER.items():
        clean = [law.solve(seed) for seed in seeds]
        yield [name] + [
            summary(
                [
                    judge(vsi.identify(vsi.add_noise(d, relative=noise, seed=i)), law.truth)
                    for i, d in enumerate(clean)
                ]
            )
            for noise in NOISES
        ]


def errors(result, law, clean):
    """The error and the coverage of each unknown."""
    for name, truth in law.truth.items():
        if name in result.functions:
            yield function_errors(result.functions[name], truth, clean)
        else:
            found = result.parameters[name]
            yield abs(found.value / truth - 1), found.interval[0] <= truth <= found.interval[1]


def functions(seeds):
    for name, law in UNKNOWN.items():
        worst = np.zeros(len(NOISES))
        for seed in seeds:
            clean = law.solve(seed)
            for i, noise in reversed(list(enumerate(NOISES))):
                data = vsi.add_noise(clean, relative=noise, seed=seed)
                result, seconds = timed(data, terms=law.terms)
                worst[i] = max(worst[i], *(error for error, _ in errors(result, law, clean)))
        free, plain = timed(data)
        hints = {t for d in free.diagnostics if d.code == "free-function" for t in d.terms}
        yield [name, *map(percent, worst), f"{seconds / plain:.1f}", ", ".join(sorted(hints))]


def bands(seeds):
    for name, law in UNKNOWN.items():
        found, terms = [], law.terms.replace("x,y", "x")
        for seed in seeds:
            clean = law.solve(seed, 256, 1)
            result = vsi.identify(vsi.add_noise(clean, relative=0.02, seed=seed), terms=terms)
            found += errors(result, law, clean)
        yield [name, percent(np.median(found, axis=0)[0]), f"{100 * np.mean(found, axis=0)[1]:.0f}"]


def couples(seeds):
    c = np.linspace(0.1, 0.9, 33)
    for name, truth in COUPLES.items():
        found = [vsi.identify(couple(truth, s), refine=True).functions["D"] for s in seeds]
        gaps = [np.sqrt(np.mean((f(c) - truth(c)) ** 2) / np.mean(truth(c) ** 2)) for f in found]
        inside = [(f.band(c)[0] <= truth(c)) & (truth(c) <= f.band(c)[1]) for f in found]
        yield [name, percent(np.median(gaps)), percent(max(gaps)), f"{100 * np.mean(inside):.0f}"]


TABLES = {
    "wider": (wider, 2, ["Law", "2 % noise", "10 % noise"]),
    "functions": (functions, 2, ["Law", "2 % noise", "10 % noise", "Time", "With no flag"]),
    "bands": (bands, 50, ["Law", "Median error, %", "Truth in the band, %"]),
    "couples": (couples, 10, ["D(c)", "Median error, %", "Worst, %", "Truth in the band, %"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=TABLES, help="by default, all")
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    for rows, count, heading in (TABLES[name] for name in options.tables or TABLES):
        table(heading, rows(range(options.seeds or count)))
