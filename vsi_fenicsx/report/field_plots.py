"""Draw fields as lines or images, alone or with a model's forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.report.notation import with_unit
from vsi_fenicsx.report.raster import Raster, value_range


@dataclass(frozen=True)
class Pictures:
    """Some frames of some fields.

    Attributes:
        stacks: By field, shaped (frame, x[, y]). `models` has the same of a forecast.
    """

    raster: Raster
    titles: Sequence[str]
    units: Mapping[str, str]
    stacks: Mapping[str, Array]
    models: Mapping[str, Array]

    def label(self, name: str) -> str:
        """That of a field or an axis."""
        return with_unit(name, self.units.get(name, ""))


def draw_lines(panels: Sequence[Axes], pictures: Pictures) -> None:
    """A panel for each field. Beside a model's lines, the data is dots."""
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(pictures.titles)))
    [x] = pictures.raster.axes
    for axes, (name, stack) in zip(panels, pictures.stacks.items(), strict=True):
        model = pictures.models.get(name)
        for i, (label, colour) in enumerate(zip(pictures.titles, colours, strict=True)):
            if model is not None:
                axes.plot(
                    x,
                    stack[i],
                    ".",
                    color=colour,
                    markersize=4,
                    alpha=0.6,
                    markevery=-(-len(x) // 200),
                )
            axes.plot(x, (stack if model is None else model)[i], label=label, color=colour)
        axes.set(xlabel=pictures.label("x"), ylabel=pictures.label(name))
    figure: Any = axes.figure
    note = "dots: data\nlines: model" if pictures.models else None
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside right upper", frameon=False, title=note
    )
    figure.set_figwidth(figure.get_figwidth() + 1.3)


def draw_images(figure: Figure, pictures: Pictures) -> None:
    """A row for each field, and with a model two more: its forecast, and the difference."""
    raster, titles, rows = (
        pictures.raster,
        pictures.titles,
        list[tuple[str, Array, dict[str, Any]]](),
    )
    for name, stack in pictures.stacks.items():
        scale = dict(zip(("vmin", "vmax"), value_range(stack), strict=True))
        rows.append((pictures.label(name), stack, scale))
        if (model := pictures.models.get(name)) is not None:
            reach = value_range(np.abs(model - stack))[1]
            rows.append((f"model: {pictures.label(name)}", model, scale))
            rows.append(
                ("model − data", model - stack, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"})
            )
    panels = figure.subplots(len(rows), len(titles), sharex=True, sharey=True, squeeze=False)
    figure.set_size_inches(2.5 * len(titles) + 1.5, (2.4 * raster.aspect + 0.2) * len(rows) + 0.7)
    for row, (label, stack, style) in zip(panels, rows, strict=True):
        for axes, values in zip(row, stack, strict=True):
            image = draw_image(axes, raster, values, pictures.units, **style)
            axes.label_outer()
        figure.colorbar(image, cax=row[-1].inset_axes((1.06, 0, 0.06, 1)), label=label)
    for axes, label in zip(panels[0], titles, strict=True):
        axes.set_title(label if raster.cut is None else f"{label}, z = {raster.cut:.4g}")


def draw_image(
    axes: Axes, raster: Raster, values: Array, units: Mapping[str, str], **style: Any
) -> Any:
    """Draw one picture with x across and y up. Gaps are grey."""
    halves = [np.ptp(a) / max(2 * len(a) - 2, 1) or 0.5 for a in raster.axes]
    extent: Any = [
        end for a, h in zip(raster.axes, halves, strict=True) for end in (a[0] - h, a[-1] + h)
    ]
    xlabel, ylabel = (with_unit(axis, units.get(axis, "")) for axis in "xy")
    axes.set(facecolor="0.7", box_aspect=raster.aspect, xlabel=xlabel, ylabel=ylabel)
    return axes.imshow(values.T, origin="lower", extent=extent, aspect="auto", **style)
