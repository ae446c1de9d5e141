"""The flags that `identify` and `compare` share, and what they mean."""

import argparse
import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.cli.flags import (
    adder,
    boundary_choice,
    flag_named,
    flag_number,
    flag_range,
    numbers_by_name,
    read_experiments,
)
from vsi_fenicsx.core.errors import InputError

if TYPE_CHECKING:
    from vsi_fenicsx.data.snapshots import Snapshots
    from vsi_fenicsx.discovery.options import PaperMethod, WideMethod
    from vsi_fenicsx.measurement.options import Measurement
    from vsi_fenicsx.model.request import Prior

_WIDE = (
    "noise representation spline_intervals test_intervals cells time_rule time_tests debias seed"
)
METHOD_FLAGS = {
    "wide": (*_WIDE.split(), "blur", "measurement"),
    "paper": ("alpha", "epsilon", "regression", "penalty", "samples", "stop"),
}


def add_data(parser: argparse.ArgumentParser) -> None:
    """Add the files to fit."""
    parser.add_argument(
        "data", metavar="DATA", nargs="+", help="files or folders of frames; several are replicates"
    )


def add_fitting_options(parser: argparse.ArgumentParser, *, selects: bool) -> None:
    """Add the flags that `fitting_input` understands."""
    add = adder(parser)
    add(
        "--by NAMES",
        "group columns or labels that are conditions: each gets its own coefficients",
        default="",
    )
    add(
        "--time-order",
        "of the time derivative (default 1, or 2 if need be)",
        type=int,
        choices=(1, 2),
    )
    add(
        "--geometry",
        "in which x is the radius",
        choices=("cartesian", "cylindrical", "spherical"),
        default="cartesian",
    )
    add("--basis", "of the fields (default: chosen from the data)", choices=("spline", "lagrange"))

    note = "FIELD:TERM names a term in one equation only, and ? stands for any text."
    add = adder(parser.add_argument_group("what you know", note))
    add("--hidden FIELDS", "fields that were not measured", default="")
    add("--observe NAME=FORMULA…", 'what a field of the data shows, such as "s=f+b"')
    add("--equations FIELDS", "find only these fields' equations")
    add("--inputs FIELDS", "known fields, which get no equation", default="")
    parser.set_defaults(protect=[], exclude=[], conserved="")
    if selects:
        add("--protect NAMES…", "terms to keep")
        add("--exclude NAMES…", "terms to leave out")
        add("--conserved FIELDS", "fields with no source terms", default="")
    add("--bound NAME=LOW:HIGH…", 'of a coefficient or an unknown, such as "lap(u)=0:" or "D=0:"')
    add("--fix NAME=VALUE…", "a known coefficient or parameter")
    add("--equal A=B…", 'coefficients that are one, such as "u:u*v=-v:u*v"')
    add("--guess NAME=VALUE…", "where to start a parameter, or with hidden fields a coefficient")
    add(
        "--boundary --boundaries [NAME=]KIND…",
        "natural (also neumann, no-flux), periodic, dirichlet or unknown, for all boundaries, "
        "one, or an axis",
    )
    add("--region AXIS=LOW:HIGH…", "use only the rows there")
    add("--window START:END", "use only the frames in this time")

    add = adder(
        parser.add_argument_group("the default method", "Each is otherwise chosen from the data.")
    )
    add("--noise [FIELD=]SIGMA,...", "the noise's standard deviation, or a share such as 1%%")
    add("--blur PIXELS", "the optics' blur, as a standard deviation", type=float)
    add(
        "--measurement PART=VALUE|off,...…",
        "give or switch off correlation, memory, grain, shot, rounding, outliers, bad-frames "
        "(such as 3+17), saturation, gain, shift, blur, light (a degree), sensor-offset, "
        "sensor-gain or sensor-lag (a tolerance, or each sensor's as 0.1+-0.2+0); off alone is for "
        "all",
    )
    add("--representation KIND", "spline, or nodal for a simulation's own grid")
    add("--spline-intervals N[,N]", "of the fit to the samples", type=counts)
    add("--test-intervals N[,N]", "of the test functions", type=counts)
    add("--cells N[,N]", "of the mesh", type=counts)
    add("--time-rule RULE", "quintic, cubic, trapezoid or backward-euler")
    add("--time-tests N", "the most test functions in time", type=int)
    add(
        "--no-debias", "keep the bias from noise", dest="debias", action="store_false", default=None
    )
    add("--seed S", "of the added noise (default 0)", type=int)


def counts(text: str) -> list[int]:
    """Whole numbers with commas between. argparse names this function in its message."""
    return [int(part) for part in text.split(",")]


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse any file that could not be written, before the work starts. Collective."""
    from vsi_fenicsx.core.atomic import check_writable
    from vsi_fenicsx.core.parallel import on_root

    outputs = "json", "latex", "report", "table", "plot", "save_fields"
    given = {key: vars(options).get(key) for key in outputs}
    taken = [Path(path).resolve() for path in (*options.data, *options.library)]
    for path in map(Path, filter(None, given.values())):
        if path.resolve() in taken:
            raise InputError(
                f"{path} is also an input or another output. Give it a name of its own."
            )
        taken.append(path.resolve())
        on_root(partial(check_writable, path))
    if options.report and Path(options.report).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page: end {options.report} in .html instead.")
    if options.table:
        from vsi_fenicsx.report.tables import check_table_name

        check_table_name(options.table)
    if given["plot"]:
        from vsi_fenicsx.report.plots import check_plot_name

        check_plot_name(options.plot)


def fitting_input(options: argparse.Namespace) -> "tuple[list[Snapshots], dict[str, Any]]":
    """The experiments, and the options of the call that fits them. Collective."""
    request, method = _request(options), _method(options)
    experiments = read_experiments(options.data, options)
    if "%" in (options.noise or ""):
        method = _method(options, experiments)
    return experiments, request | {"method": method}


def _request(options: argparse.Namespace) -> dict[str, Any]:
    limits = (flag_named(text, "--region") for entry in options.region for text in entry.split(","))
    return {
        "library": options.library or None,
        "by": options.by,
        "hidden": options.hidden,
        "observe": options.observe,
        "equations": options.equations,
        "inputs": options.inputs,
        "prior": _prior(options),
        "boundary": boundary_choice(options.boundary),
        "region": {axis: flag_range(text, "--region") for axis, text in limits} or None,
        "window": options.window and flag_range(options.window, "--window"),
        "refine": options.refine,
        "time_order": options.time_order,
        "geometry": options.geometry,
    }


def _method(
    options: argparse.Namespace, experiments: "Sequence[Snapshots]" = ()
) -> "WideMethod | PaperMethod":
    from vsi_fenicsx.discovery.options import PaperMethod, WideMethod

    given = {}
    for method, flags in METHOD_FLAGS.items():
        for flag in (flag for flag in flags if getattr(options, flag, None) not in (None, [])):
            if method != options.method:
                spelt = flag.replace("_", "-").replace("debias", "no-debias")
                raise InputError(f"--{spelt} belongs to --method {method}. Leave one of them out.")
            given[flag] = getattr(options, flag)
    if given.get("alpha", "cv") != "cv":
        given["alpha"] = [flag_number(text, "--alpha") for text in given["alpha"].split(",")]
    if "noise" in given:
        given["noise"] = _noise(given["noise"], experiments)
    if options.method == "paper":
        return PaperMethod(**given, basis=options.basis or "auto")
    if options.basis:
        kind = options.basis.replace("lagrange", "nodal")
        if given.setdefault("representation", kind) != kind:
            raise InputError("--basis and --representation disagree. Leave one of them out.")
    measurement = _measurement(given.pop("measurement", []), given.pop("blur", None))
    return WideMethod(**given, measurement=measurement)


def _noise(text: str, experiments: "Sequence[Snapshots]") -> float | dict[str, float]:
    """In each field's own units. With no experiments, only the syntax is checked. Collective."""
    from vsi_fenicsx.data.describing import field_statistics

    def level(name: str, value: str) -> float:
        number = flag_number(value.strip().removesuffix("%"), "--noise")
        holders = [data for data in experiments if name in data.names]
        if "%" not in value or not holders:
            return number
        variance = fmean(field_statistics(data, name).deviation ** 2 for data in holders)
        # The percentage is of the field without its noise, as for `vsi degrade`.
        return number * math.sqrt(variance) / math.hypot(100, number)

    if "=" in text:
        pairs = (flag_named(entry, "--noise") for entry in text.split(","))
        return {name: level(name, value) for name, value in pairs}
    if experiments:
        return {name: level(name, text) for name in experiments[0].names}
    return level("", text)


def _measurement(entries: list[str], blur: float | None) -> "Measurement":
    from vsi_fenicsx.measurement.options import Measurement

    texts = [text.strip() for entry in entries for text in entry.split(",")]
    parts: dict[str, Any] = dict.fromkeys(Measurement.parts(), False if "off" in texts else None)
    for spelt, value in (flag_named(text, "--measurement") for text in texts if text != "off"):
        name, value = spelt.replace("-", "_"), value.strip()
        if name not in parts:
            known = ", ".join(parts).replace("_", "-")
            raise InputError(f"--measurement has no part {spelt!r}. The parts are: {known}.")
        if value in ("off", "auto"):
            parts[name] = False if value == "off" else None
        elif name in ("gain", "shift"):
            raise InputError(
                f"--measurement {name} is off or auto. Give each frame's value in Python."
            )
        else:
            is_list = name == "bad_frames" or name.startswith("sensor_")
            numbers = re.split(r"(?<=[\d.])\+", value) if is_list else [value]
            values = [flag_number(number, f"--measurement {spelt}") for number in numbers]
            parts[name] = values if name == "bad_frames" or values[1:] else values[0]
    if blur is not None:
        parts["blur"] = blur
    return Measurement(**parts)


def _prior(options: argparse.Namespace) -> "Prior":
    from vsi_fenicsx.library.catalogue import split_names
    from vsi_fenicsx.model.request import Prior

    def entries(texts: list[str]) -> tuple[str, ...]:
        return tuple(split_names(",".join(texts)))

    bounds = (flag_named(text, "--bound") for text in entries(options.bound))
    return Prior(
        protect=entries(options.protect),
        exclude=entries(options.exclude),
        conserved=entries([options.conserved]),
        bounds={name: flag_range(text, "--bound") for name, text in bounds},
        fixed=numbers_by_name(entries(options.fix), "--fix"),
        equal=entries(options.equal),
        guess=numbers_by_name(entries(options.guess), "--guess"),
    )
