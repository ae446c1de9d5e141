"""Repeat the paper's study: 4 models, 4 samplings, clean and noisy, by both methods.

Simulations and trials are kept in --folder. Run it again after a kill, and it goes on.
"""

import argparse
from pathlib import Path

from trials import Ledger, percent, table

import vsi_fenicsx as vsi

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


def rows(options):
    ledger = Ledger(options.folder / "trials")
    for number in options.models:
        name, path = f"model{number}", options.folder / f"model{number}.npz"
        if not path.exists():
            vsi.simulate(name, cells=400, start=10, dt=1, steps=10, out=path)
        for sigma in (0, SIGMA[number]):
            for factor, published in zip((1, 2, 4, 8), PUBLISHED[number, sigma > 0], strict=True):
                data = vsi.add_noise(vsi.coarsen(vsi.load(path), factor), sigma=sigma, seed=factor)
                cells = [number, f"{sigma:g}", f"{400 // factor}²", published]
                for method in ("paper", "wide"):
                    verdicts = ledger.trial(
                        f"{name}-{sigma:g}-{factor}-{method}",
                        lambda data=data, method=method, name=name: (
                            vsi.identify(data, method=method),
                            vsi.benchmark_model(name),
                        ),
                    )
                    cells.append(" / ".join(percent(v["error"]) for v in verdicts.values()))
                yield cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("output/paper_study"))
    parser.add_argument("--models", type=int, nargs="+", choices=SIGMA, default=list(SIGMA))
    heading = ["Model", "σ", "Samples", "Published", "`--method paper`", "Default"]
    table(heading, rows(parser.parse_args()))
