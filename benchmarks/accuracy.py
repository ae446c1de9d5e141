"""Accuracy of the default method.

Trials are kept in --folder, so a run resumes. Empty the folder to measure a change of code.
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
import spectral
from trials import Ledger, summary, table

import vsi_fenicsx as vsi

MODELS = ("model1", "model2", "model3", "model4")
VARIATIONS = {
    "Schnakenberg, D = 1.5 and 80, a = 0.15, b = 1.1, side 55": partial(
        spectral.schnakenberg, size=55, seed=10, d=(1.5, 80), a=0.15, b=1.1
    ),
    "Schnakenberg, D = 0.6 and 18, a = 0.2, b = 1.3, side 30, almost at rest": partial(
        spectral.schnakenberg,
        size=30,
        points=81,
        seed=11,
        d=(0.6, 18),
        a=0.2,
        b=1.3,
        times=np.linspace(15, 27, 49),
    ),
    "Schnakenberg, side 120": partial(spectral.schnakenberg, size=120, points=257, seed=12),
    "Cahn-Hilliard, d = 0.3, s = 0.8, k = 6, side 50": partial(
        spectral.three_wells,
        size=50,
        points=129,
        seed=13,
        d=0.3,
        s=0.8,
        k=6,
        times=np.linspace(20, 45, 41),
    ),
    "Cahn-Hilliard, side 120": partial(spectral.three_wells, size=120, points=257, seed=14),
    "With Allen-Cahn, d = 0.5, M = 0.06, side 48": partial(
        spectral.three_wells, conserved=False, size=48, points=129, seed=15, d=0.5, m=0.06
    ),
}
ONE_DIMENSIONAL = {
    "Allen-Cahn": spectral.allen_cahn,
    "Cahn-Hilliard": spectral.cahn_hilliard,
    "Korteweg-de Vries": spectral.korteweg_de_vries,
    "Burgers": spectral.burgers,
}
MISSING_TERMS = {
    "sin(4u)": ("?", 0.3, lambda u: np.sin(4 * u)),
    "u⁵": ("?", -0.5, lambda u: u**5),
    "abs(u)": ("?", 0.2, np.abs),
}


class Bench:
    def __init__(self, options):
        self.data, self.seeds, self.ledger = options.data, options.seeds, Ledger(options.folder)

    def reference(self, model):
        return spectral.reference(model, self.data)

    def trials(self, name, source, noise, seeds=None, **options):
        """Verdicts on `source()` under fresh noise for each seed."""

        def run(seed):
            data, truth = source()
            return vsi.identify(vsi.add_noise(data, relative=noise, seed=seed), **options), truth

        count = (seeds or self.seeds) if noise else 1
        return [self.ledger.trial(f"{name}-{noise}-{s}", partial(run, s)) for s in range(count)]

    def ladder(self, label, sources, noises, **options):
        rows = (
            [name, *(summary(self.trials(name, s, p, **options)) for p in noises)]
            for name, s in ((name, cache(source)) for name, source in sources.items())
        )
        table([label, *(f"{100 * p:g} %" for p in noises)], rows)

    def references(self):
        return {model: partial(self.reference, model) for model in MODELS}


def noise(bench):
    bench.ladder("Reference data", bench.references(), (0, 0.01, 0.05, 0.1, 0.2, 0.5))


def variations(bench):
    bench.ladder("Other systems", VARIATIONS, (0, 0.01, 0.05))


def transport(bench):
    def public(name, terms):
        return vsi.load(bench.data / "public" / name, fields="u=" + terms[0]), {"u": terms[1]}

    burgers = {"dx(u^2)": -0.5, "lap(u)": 0.1}
    kuramoto = {"dx(u^2)": -0.5, "lap(u)": -1, "bilap(u)": -1}
    sources = {
        "burgers.mat": partial(public, "burgers.mat", ("usol", burgers)),
        "kuramoto_sivashinsky.mat": partial(public, "kuramoto_sivashinsky.mat", ("uu", kuramoto)),
    }
    sources = (sources if bench.data else {}) | ONE_DIMENSIONAL
    bench.ladder("1-D data", sources, (0, 0.01, 0.1), library="transport")


def geometry(bench):
    def damaged(model, kind):
        data, truth = bench.reference(model)
        t, (x, y), rng = data.times, data.axes, np.random.default_rng(0)
        u = np.array([[data.read(name, i) for i in range(len(t))] for name in data.names])
        if kind == "disc":
            u[..., (x[:, None] - 18) ** 2 + (y - 23) ** 2 < 16] = np.nan
        elif kind == "crop":
            x, y, u = x[11:-9], y[8:-13], u[..., 11:-9, 8:-13]
        elif kind == "frames":
            u[:, rng.choice(len(t), len(t) // 5, replace=False)] = np.nan
        else:
            u[rng.random(u.shape) < 0.05] = np.nan
        return vsi.from_arrays(t=t, x=x, y=y, fields=dict(zip(data.names, u, strict=True))), truth

    kinds = ("disc", "crop", "frames", "pixels")
    rows = (
        [m, *(summary(bench.trials(f"{m}-{k}", partial(damaged, m, k), 0.001, 1)) for k in kinds)]
        for m in ("model1", "model3")
    )
    table(
        ["At 0.1 % noise", "NaN disc", "Cropped", "A fifth of the frames lost", "5 % dead pixels"],
        rows,
    )


def intervals(bench):
    def row(name, groups):
        covered, widths = [], []
        for trials in groups:
            for field in trials[0]:
                right = [t[field]["terms"] for t in trials if t[field]["error"] is not None]
                for term in right[0]:
                    value, low, high, truth = np.array([terms[term] for terms in right]).T
                    covered += [
                        *((low <= truth) & (truth <= high)),
                        *[False] * (len(trials) - len(right)),
                    ]
                    widths.append(np.mean(high - low) / np.std(value, ddof=1))
        runs = sum(map(len, groups))
        return [
            name,
            runs,
            f"{np.mean(covered):.1%}",
            f"{np.median(widths):.1f}",
            f"{np.max(widths):.1f}",
        ]

    def rows():
        sources = bench.references().items()
        yield row(
            "Reference data, 1 to 10 %",
            [bench.trials(m, s, p) for m, s in sources for p in (0.01, 0.05, 0.1)],
        )
        for name, source in ONE_DIMENSIONAL.items():
            yield row(
                f"{name}, 5 %", [bench.trials(name, cache(source), 0.05, 100, library="transport")]
            )

    table(["Data", "Trials", "Covered", "Width / spread, median", "Largest"], rows())


def warnings(bench):
    def row(name, groups, right):
        verdicts = [v for trials in groups for t in trials for v in t.values()]
        flags = [v["warned"] for v in verdicts if (v["error"] is not None) == right]
        return [name, len(flags), sum(flags)]

    def rows():
        sources = bench.references().items()
        yield row(
            "Right: reference data, 0 and 1 % noise",
            [bench.trials(m, s, p) for m, s in sources for p in (0, 0.01)],
            True,
        )
        yield row(
            "Right: 1-D data, 0 and 1 % noise",
            [
                bench.trials(n, cache(s), p, library="transport")
                for n, s in ONE_DIMENSIONAL.items()
                for p in (0, 0.01)
            ],
            True,
        )
        yield row(
            "Wrong: reference data, 20 and 50 % noise",
            [bench.trials(m, s, p) for m, s in sources for p in (0.2, 0.5)],
            False,
        )
        for name, extra in MISSING_TERMS.items():
            source = cache(partial(spectral.allen_cahn, extra=extra))
            yield row(
                f"Wrong: a true term {name} that the library lacks, 0 and 1 %",
                [bench.trials(name, source, p) for p in (0, 0.01)],
                False,
            )
        lacking = [
            bench.trials(
                f"model1-without-{i}",
                partial(bench.reference, "model1"),
                p,
                1,
                prior=vsi.Prior(exclude=[term]),
            )
            for i, term in enumerate(("1", "C1", "C1^2*C2", "lap(C2)"))
            for p in (0, 0.01)
        ]
        yield row("Wrong: Model 1 with a true term excluded, 0 and 1 %", lacking, False)

    table(["Equations", "Count", "With a warning"], rows())


STUDIES = {f.__name__: f for f in (noise, variations, transport, geometry, intervals, warnings)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}")
    parser.add_argument(
        "--data", type=Path, help="reference and public data; by default, what can be made here"
    )
    parser.add_argument("--folder", type=Path, default=Path("output/accuracy"))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    for study in arguments.studies or STUDIES:
        STUDIES[study](Bench(arguments))
