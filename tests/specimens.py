"""Exact solutions of diffusion with decay, for specimens whose coefficients scatter."""

import numpy as np
import pandas
from equations import heat

import vsi_fenicsx as vsi

T, X = np.linspace(0, 3, 16), np.linspace(0, 10, 61)
UNITS = {"t": "h", "x": "mm", "u": "mM"}


def specimen(diffusivity=0.4, decay=0.3, seed=0, noise=0.005, **labels):
    u = heat(T[:, None], X, seed=seed, diffusivity=diffusivity, decay=decay)
    u = u + noise * u.std() * np.random.default_rng([seed, 1]).standard_normal(u.shape)
    data = vsi.from_arrays(t=T, x=X, fields={"u": u}, units=UNITS, source=f"specimen {seed}")
    return data.labelled(**labels)


def dosed(diffusivities, decays=None, label="dose"):
    """From each condition's diffusivities, by the label's value."""
    pairs = [(value, each) for value, own in diffusivities.items() for each in own]
    decays = [0.3] * len(pairs) if decays is None else decays
    return [
        specimen(each, decay, seed, **{label: value})
        for seed, ((value, each), decay) in enumerate(zip(pairs, decays, strict=True))
    ]


def write_table(path, experiments):
    """As one long table, with a column `well` that numbers them."""
    rows = []
    for well, data in enumerate(experiments):
        table = data.to_xarray().to_dataframe().reset_index()
        rows.append(table.assign(**data.labels, well=well))
    pandas.concat(rows).to_csv(path, index=False)


def codes(result):
    return [each.code for each in result.diagnostics]
