"""Draw the paper's kinds of figure from our own runs of its four models.

It shares its simulations with paper_study.py, and writes into --folder.
"""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from paper_study import FACTORS, SIGMA, parser, sampled

import vsi_fenicsx as vsi
from vsi_fenicsx.core.atomic import replacing
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.report.notation import UNICODE
from vsi_fenicsx.report.plots import BLUE, ORANGE

# What each figure of noise shows: its model, and a term or the field whose rate is meant.
OPERATORS = {"rate": (1, "C1"), "laplacian": (1, "lap(C2)"), "biharmonic": (3, "bilap(C1)")}


def size_of(data):
    return f"{len(data.axes[0]) - 1}²"


def eliminations(data):
    """The result, and that of an elimination which goes on until no term is left."""
    result = vsi.identify(data, method="paper")
    space, onward = {key: result.settings[key] for key in ("basis", "samples")}, {}
    for field, chosen in result.settings["chosen"].items():
        method = vsi.PaperMethod(alpha=[*chosen["alpha"], 1e300], **space)
        onward[field] = vsi.identify(data, method=method, equations=field).equations[field].path
    return result, onward


def draw_losses(figure, runs):
    """The loss of each iteration, and of the first step that the F-test turned down."""
    figure.set_size_inches(13, 6)
    panels = figure.subplots(2, len(SIGMA), sharey="row")
    for axes, ((size, number), (result, onward)) in zip(panels.flat, runs.items(), strict=True):
        for (field, path), colour in zip(onward.items(), (BLUE, ORANGE), strict=True):
            count = len(result.equations[field].path)
            losses, steps = [model.loss for model in path[: count + 1]], np.arange(count + 1) + 1
            axes.semilogy(steps[:-1], losses[:-1], ".-", color=colour, label=field)
            axes.semilogy(steps[-2:], losses[-2:], ":x", color=colour, markevery=[1])
        axes.set(title=f"Model {number}, {size}", xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.25)
    for axes in panels[:, 0]:
        axes.set_ylabel("loss / ‖y‖²")
        axes.legend(loc="upper left")
    figure.suptitle("Loss by iteration, without noise. × is the step that was turned down.")


def draw_terms(figure, runs):
    """The size of each coefficient at each iteration. An eliminated term is blank."""
    figure.set_size_inches(15, 8.5)
    panels = iter(figure.subplots(1, 2 * len(runs), sharey=True))
    for (size, number), (result, _) in runs.items():
        for field, equation in result.equations.items():
            axes, names, last = (
                next(panels),
                list(equation.path[0].coefficients),
                len(equation.path),
            )
            sizes = np.abs([[m.coefficients.get(n, np.nan) for m in equation.path] for n in names])
            extent = (0.5, last + 0.5, len(names) - 0.5, -0.5)
            image = axes.imshow(sizes, norm=LogNorm(1e-4, 1e2), aspect="auto", extent=extent)
            true = [names.index(name) for name in vsi.benchmark_model(f"model{number}")[field]]
            axes.plot([last + 1.5] * len(true), true, "<", color=ORANGE)
            axes.set(title=f"Model {number}, {field}", xlabel="iteration", xlim=(0.5, last + 2.5))
            axes.set_yticks(range(len(names)), map(UNICODE.term, names))
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    figure.colorbar(image, ax=figure.axes, label="|coefficient|", extend="both", shrink=0.6)
    figure.suptitle(f"Terms kept at each iteration, {size}, without noise. ◀ marks the true ones.")


def operator(data, name):
    """An operator's weighted mean under each spline, in the last step. Collective."""
    terms = ["1"] if name in data.names else ["1", name]
    system = vsi.regression_system(data, terms=terms, window=data.times[-2:], basis="spline")
    if system is None:
        return None
    columns = dict(zip(system.terms, system.xi.T, strict=True)) | dict(system.y)
    return (columns[name] / columns["1"]).reshape([*map(len, data.axes)])


def draw_noise(figure, title, fields):
    """An operator from clean and from noisy samples, and the histogram of their difference."""
    figure.set_size_inches(3.1 * len(fields) + 1, 8.5)
    panels = figure.subplots(3, len(fields), height_ratios=(3, 3, 2))
    reach = np.abs(next(iter(fields.values()))[0]).max()
    for (*above, below), (size, (clean, noisy)) in zip(panels.T, fields.items(), strict=True):
        for axes, values, kind in zip(above, (clean, noisy), ("clean", "noisy"), strict=True):
            image = axes.imshow(values.T, "RdBu_r", vmin=-reach, vmax=reach, origin="lower")
            axes.set(title=f"{size}, {kind}", xticks=[], yticks=[])
        below.hist((noisy - clean).ravel(), 50, color=BLUE)
        below.set(title=f"standard deviation {np.std(noisy - clean):.2g}", yticks=[])
        below.set_xlabel("noisy − clean")
        below.locator_params("x", nbins=3)
    figure.colorbar(image, ax=panels[:2], extend="both", shrink=0.7)
    figure.suptitle(title)


def save(path, draw, *arguments):
    def write():
        draw(figure := Figure(layout="constrained"), *arguments)
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=110)

    on_root(write)
    vsi.print(f"Wrote {path}")


def main(options):
    runs = {}
    for factor in (1, 4):
        for number in SIGMA:
            data = sampled(options, number, factor, 0)
            runs[size_of(data), number] = eliminations(data)
    save(options.folder / "loss.png", draw_losses, runs)
    save(options.folder / "terms.png", draw_terms, dict(list(runs.items())[len(SIGMA) :]))
    for kind, (number, name) in OPERATORS.items():
        fields = {}
        for factor in FACTORS:
            pair = [sampled(options, number, factor, sigma) for sigma in (0, SIGMA[number])]
            fields[size_of(pair[0])] = [operator(data, name) for data in pair]
        label = UNICODE.rate(name, 1) if name in pair[0].names else UNICODE.term(name)
        title = f"{label} in Model {number}, with noise of standard deviation {SIGMA[number]:g}"
        save(options.folder / f"noise_{kind}.png", draw_noise, title, fields)


if __name__ == "__main__":
    main(parser(__doc__).parse_args())
