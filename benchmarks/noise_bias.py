"""Treatments of the bias that noise gives the columns, on the same rows and with the same weights.

The weights are those of the default, which favours the others: they could not find them alone.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

import numpy as np
import spectral
from trials import percent, table

import vsi_fenicsx as vsi
from vsi_fenicsx.discovery import trials

NOISE, SEEDS, FILTERS = 0.2, 3, (14, 20, 28)


def observed(data, truth, **method):
    """The result of fitting the true terms, and each equation's rows and weights."""
    estimate, seen = trials.estimate, []

    def noting(experiments, *arguments):
        chosen = estimate(experiments, *arguments)
        seen.append((experiments[0].signal, chosen.weighting.weights[0][..., None]))
        return chosen

    method = vsi.WideMethod(time_rule="quintic", representation="spline", **method)
    with patch.object(trials, "estimate", noting):
        result = vsi.identify(data, terms=truth, boundary="natural", method=method)
    return result, seen[-len(truth) :]


def errors(clean, truth, seed):
    """The worst relative error with no treatment, with each filter, instruments and correction."""
    data = vsi.add_noise(clean, relative=NOISE, seed=seed)
    result, corrected = observed(data, truth)
    tests = {key: result.settings[key] for key in ("test_intervals", "time_tests")}
    intervals = result.settings["spline_intervals"]

    def rows(data, intervals):
        seen = observed(data, truth, debias=False, spline_intervals=intervals, **tests)[1]
        pairs = zip(seen, corrected, strict=True)
        return [(w * signal).reshape(-1, signal.shape[-1]) for (signal, _), (_, w) in pairs]

    def worst(solutions):
        true = ([terms[name] for name in sorted(terms)] for terms in truth.values())
        return max(np.abs(np.divide(a, b) - 1).max() for a, b in zip(solutions, true, strict=True))

    def least_squares(intervals):
        return worst(np.linalg.lstsq(r[:, :-1], r[:, -1])[0] for r in rows(data, intervals))

    # Two halves of the samples have independent noise, each with twice the variance.
    halves = (vsi.add_noise(clean, relative=NOISE * 2**0.5, seed=100 * k + seed) for k in (1, 2))
    pairs = zip(*(rows(half, intervals) for half in halves), strict=True)
    crossed = (a.T @ b + b.T @ a for a, b in pairs)
    return [
        *map(least_squares, (intervals, *FILTERS)),
        worst(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]) for gram in crossed),
        worst([terms[name] for name in sorted(terms)] for terms in result.coefficients.values()),
    ]


def row(folder, model):
    clean, truth = spectral.reference(model, folder)
    plain, *filtered, instruments, correction = np.max(
        [errors(clean, truth, seed) for seed in range(SEEDS)], axis=0
    )
    return [model[-1], *map(percent, (plain, min(filtered), instruments, correction))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="reference and public data; by default, what can be made here"
    )
    reference = parser.parse_args().data
    heading = ["Model", "None", "Filtering", "Instruments", "Correction"]
    table(heading, (row(reference, model) for model in ("model1", "model3", "model4")))
