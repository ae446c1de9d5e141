"""Fits to the measured series, beside the published values."""

import argparse
from pathlib import Path

from against_baseline import seconds
from trials import table

import vsi_fenicsx as vsi

DRIFTS = {"dye_electrophoresis": "D 7.8 to 10.1, v 2.78 to 2.88", "beads": "D 0.42, v 0.58"}
SENSORS = {
    "aluminium_10s": "D 70 ± 5",
    "aluminium_60s": "D 70 ± 5",
    "soil_deep": "D 350 ± 40",
    "rc_cable": "D 5.5, k 0.13",
}
PHOTOBLEACHING = {"b1": "1.46 ± 0.07", "b2": "1.69 ± 0.11"}
# D in µm²/h and λ in 1/h for each seeding, from Jin et al. 2016 as jlager/BINNs lists them.
SCRATCH = {
    10000: (310, 0.044),
    12000: (250, 0.044),
    14000: (720, 0.048),
    16000: (570, 0.049),
    18000: (760, 0.054),
    20000: (1030, 0.064),
}
TISSUE = {"D": "1300 ± 67", "k1": 0.612, "k2": 0.457, "K1": 4965, "K2": 5435}


def with_interval(estimate):
    value, low, high = (float(f"{x:.3g}") for x in (estimate.coefficient, *estimate.interval))
    return f"{value:g} ({low:g} to {high:g})"


def listed(result):
    terms = result.equations["u"].terms
    return ", ".join(f"`{term}` {with_interval(value)}" for term, value in terms.items())


def codes(result):
    return ", ".join(f"`{code}`" for code in dict.fromkeys(d.code for d in result.diagnostics))


def photobleaching(folder):
    for series, published in PHOTOBLEACHING.items():
        data = vsi.load(folder / f"frap_popc_{series}.npz", fields="u=intensity")
        terms = vsi.identify(data).equations["u"].terms
        yield [series, f"`{', '.join(terms)}`", with_interval(terms["lap(u)"]), published]


def drift(folder):
    for name, known in DRIFTS.items():
        result = vsi.identify(folder / f"{name}.npz")
        yield [name, listed(result), known, codes(result)]


def sensors(folder):
    """With the processor time of the whole command, over that of `vsi inspect`."""
    for name, known in SENSORS.items():
        path = folder / f"{name}.npz"
        result = vsi.identify(path)
        reading, fitting = (seconds("-m", "vsi_fenicsx", c, path) for c in ("inspect", "identify"))
        yield [name, listed(result), known, codes(result), f"{fitting / reading:.1f}"]


def beam(folder):
    for options in ({"terms": "bilap(u)"}, {}):
        result = vsi.identify(folder / "beam.npz", time_order=2, **options)
        yield [", ".join(options) or "none", listed(result), codes(result)]


def tissue(folder):
    """The regression does not fit this model, so the trajectories start from round numbers."""
    first, second = (f"g{i}*max(0,1-(g1+g2)/K{i})" for i in (1, 2))
    rough = {
        "g1": {"lap(g1)": 500, first: -0.3, second: 0.6},
        "g2": {"lap(g2)": 500, first: 0.3, second: -0.3},
    }
    start = vsi.Result(
        {u: vsi.Equation({t: vsi.Estimate(c) for t, c in own.items()}) for u, own in rough.items()},
        parameters=dict.fromkeys(("K1", "K2"), vsi.Parameter(7000)),
        geometry="cylindrical",
    )
    equal = ["g1:lap(g1)=g2:lap(g2)", f"g1:{first}=-g2:{first}", f"g1:{second}=-2*g2:{second}"]
    result = vsi.refine(start, folder / "tissue_radial.npz", prior=vsi.Prior(equal=equal))
    terms = result.equations["g2"].terms
    leaving = vsi.Estimate(-terms[second].coefficient, [-x for x in terms[second].interval[::-1]])
    found = {"D": terms["lap(g2)"], "k1": terms[first], "k2": leaving}
    found |= {name: vsi.Estimate(p.value, p.interval) for name, p in result.parameters.items()}
    for name, published in TISSUE.items():
        yield [name, with_interval(found[name]), published]
    yield ["Misfit", str(result.settings["refinement"]["misfit"]), ""]


def replicates(folder, seeding):
    """The replicates of one seeding, without the outlying column at x = 25."""
    return vsi.load_experiments(
        folder / "jin2016_scratch_assay.csv",
        where=[f"experiment={seeding}", "x>25"],
        group="replicate",
        fields="u=density",
    )


def scratch(folder):
    for seeding, (diffusivity, rate) in SCRATCH.items():
        data = replicates(folder, seeding)
        terms = vsi.identify(data, terms="lap(u),u,u^2").equations["u"].terms
        free = vsi.identify(data)
        yield [
            seeding,
            with_interval(terms["lap(u)"]),
            diffusivity,
            with_interval(terms["u"]),
            rate,
            ", ".join(f"`{name}`" for name in free.equations["u"].terms) or "none",
            len(free.warnings),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    public = parser.parse_args().data / "public"
    heading = ["Series", "Terms", "Other fits", "Warnings"]
    table(heading, drift(public))
    table([*heading, "Time over `vsi inspect`"], sensors(public))
    table(["Series", "Selected", "D, µm²/s", "Measured"], photobleaching(public))
    heading = ["Seeding", "D, µm²/h", "Published", "λ, 1/h", "Published", "Free selection"]
    table([*heading, "Warnings"], scratch(public))
    table(["Options", "Terms", "Warnings"], beam(public))
    table(["", "Refined", "Published"], tissue(public))
