"""A study, from the wells to a table for a paper: does a drug slow the cells, or their growth?

Four wells at each of three doses. No two wells are quite alike, and the counts are noisy.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(0)
x, t = np.linspace(0, 1000, 101), np.linspace(0, 48, 17)


def well(dose):
    """A colony that spreads by u_t = D u_xx + r u (1 − u / K). Only D depends on the dose."""
    moves, grows = rng.normal([150 / (1 + dose / 2), 0.06], [0.06 * 150 / (1 + dose / 2), 0.004])

    def rate(_, u):
        bend = np.diff(np.pad(u, 1, "reflect"), 2) / x[1] ** 2
        return moves * bend + grows * u * (1 - u / 1500)

    start = 900 * np.exp(-(((x - 350) / 70) ** 2)) + 500 * np.exp(-(((x - 700) / 50) ** 2))
    u = solve_ivp(rate, (0, t[-1]), start, t_eval=t, rtol=1e-7).y.T
    fields = {"u": u + rng.normal(0, 6, u.shape)}
    units = {"t": "h", "x": "µm", "u": "cells/mm²", "dose": "µM"}
    return vsi.from_arrays(t=t, x=x, fields=fields, units=units).labelled(dose=dose)


# From a table, this is vsi.load_experiments("wells.csv", group="dose,well").
wells = [well(dose) for dose in (0, 1, 3) for _ in range(4)]

study = vsi.identify(wells, by="dose")
vsi.print(study)
vsi.write_table(study, output / "dose_study.tex")
vsi.plot_conditions(study, path=output / "dose_study.png")
vsi.write_report(study, output / "dose_study.html")

capacity = study.at(dose=0).derived("-r/b", r="u", b="u^2")
vsi.print(
    "\nWithout the drug, K = {:.0f} {}, from {:.0f} to {:.0f}.\n".format(
        capacity.value, capacity.unit, *capacity.interval
    )
)

# How does the motility fall with the dose? Rank two laws, each with its half-way dose C.
rivals = {"saturating": "lap(u)/(1+dose/C), u, u^2", "exponential": "exp(-dose/C)*lap(u), u, u^2"}
comparison = vsi.compare(wells, rivals)
vsi.print(comparison)
study.save(output / "dose_study.json")
