"""`vsi identify`: find the equations behind data."""

import argparse
import shlex
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.cli.reading import add_reading_options, read_experiments
from vsi_fenicsx.cli.values import (
    boundary_choice,
    flag_named,
    flag_number,
    flag_range,
    numbers_by_name,
)
from vsi_fenicsx.core.errors import InputError

if TYPE_CHECKING:
    from vsi_fenicsx.discovery.options import PaperMethod, WideMethod
    from vsi_fenicsx.measurement.options import Measurement
    from vsi_fenicsx.model.request import Prior

_METHOD_FLAGS = {
    "wide": (
        "noise",
        "representation",
        "spline_intervals",
        "test_intervals",
        "cells",
        "time_rule",
        "time_tests",
        "debias",
        "seed",
        "blur",
        "measurement",
    ),
    "paper": ("alpha", "epsilon", "regression", "penalty"),
}


def register(commands: Any) -> None:
    """Add the subcommand."""
    summary = "find the equations behind a series of snapshots"
    parser = commands.add_parser("identify", help=summary, description=f"F{summary[1:]}.")
    parser.set_defaults(run=run)
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help="one or more experiments, fitted together")
    add(
        "--library",
        metavar="NAME_OR_FILE",
        help="patterns (default), transport or your own; repeat it to add several",
        **repeated,
    )
    add(
        "--method",
        choices=tuple(_METHOD_FLAGS),
        default="wide",
        help="paper is the published algorithm",
    )
    add("--terms", metavar="NAMES", help='fit exactly these, such as "lap(u),u,u^2"')
    add("--refine", action="store_true", help="then fit simulated trajectories to the data")
    add("--validate", action="store_true", help="also fit the early frames, and forecast the rest")
    add("--json", metavar="FILE", help="write the result file")
    add("--latex", metavar="FILE", help="write the equations as LaTeX")
    add("--report", metavar="FILE.html", help="write a page with the result and its validation")

    note = "FIELD:TERM names a term in one equation only, and ? stands for any text."
    add = parser.add_argument_group("what you know", note).add_argument
    add("--equations", metavar="FIELDS", help="find only these fields' equations")
    add("--inputs", metavar="FIELDS", default="", help="known fields, which get no equation")
    add("--protect", metavar="NAMES", help="terms to keep", **repeated)
    add("--exclude", metavar="NAMES", help="terms to leave out", **repeated)
    add("--conserved", metavar="FIELDS", default="", help="fields with no source terms")
    add("--bound", metavar="TERM=LOW:HIGH", help='such as "lap(u)=0:"', **repeated)
    add("--fix", metavar="TERM=VALUE", help="a known coefficient", **repeated)
    add(
        "--boundary",
        "--boundaries",
        metavar="[NAME=]KIND",
        help="natural, periodic, dirichlet or unknown, for all boundaries, one, or an axis",
        **repeated,
    )
    add("--region", metavar="AXIS=LOW:HIGH", help="use only the rows there", **repeated)
    add("--window", metavar="START:END", help="use only the frames in this time")

    add = parser.add_argument_group(
        "the default method", "Each is otherwise chosen from the data."
    ).add_argument
    add("--noise", metavar="[FIELD=]SIGMA,...", help="the noise's standard deviation")
    add("--blur", metavar="PIXELS", type=float, help="the optics' blur, as a standard deviation")
    add(
        "--measurement",
        metavar="PART=VALUE|off,...",
        action="append",
        help="give or switch off correlation, memory, grain, shot, rounding, outliers, bad-frames "
        "(such as 3+17), saturation, gain, shift or blur; off alone is for all",
    )
    add("--representation", metavar="KIND", help="spline, or nodal for a simulation's own grid")
    add("--spline-intervals", metavar="N[,N]", type=counts, help="of the fit to the samples")
    add("--test-intervals", metavar="N[,N]", type=counts, help="of the test functions")
    add("--cells", metavar="N[,N]", type=counts, help="of the mesh")
    add("--time-rule", metavar="RULE", help="quintic, cubic, trapezoid or backward-euler")
    add("--time-tests", metavar="N", type=int, help="the most test functions in time")
    add(
        "--no-debias",
        dest="debias",
        action="store_false",
        default=None,
        help="keep the bias from noise",
    )
    add("--seed", metavar="S", type=int, help="of the resampling (default 0)")

    add = parser.add_argument_group("--method paper").add_argument
    add("--alpha", metavar="A[,A]|cv", help="the F-test's thresholds (default 1,10)")
    add(
        "--epsilon",
        metavar="E",
        type=float,
        help="drop coefficients this close together (default 1e-5)",
    )
    add("--regression", metavar="KIND", help="stepwise (default), ordinary, ridge or lasso")
    add(
        "--penalty",
        metavar="LAMBDA",
        type=float,
        help="of ridge or lasso (default: cross-validated)",
    )
    add_reading_options(parser)


def counts(text: str) -> list[int]:
    """Whole numbers with commas between. argparse names this function in its message."""
    return [int(part) for part in text.split(",")]


def run(options: argparse.Namespace) -> None:
    """Identify, print, and write what was asked for."""
    from vsi_fenicsx.api import identify, validate
    from vsi_fenicsx.core.atomic import check_writable, write_text
    from vsi_fenicsx.core.parallel import on_root, print

    outputs = [Path(path) for path in (options.json, options.latex, options.report) if path]
    taken = [Path(path).resolve() for path in (*options.data, *options.library)]
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(
                f"{path} is also an input or another output. Give it a name of its own."
            )
        taken.append(path.resolve())
        on_root(partial(check_writable, path))
    if options.report and Path(options.report).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page: end {options.report} in .html instead.")
    request = _request(options)
    experiments = read_experiments(options.data, options)
    result = identify(experiments, **request)
    command = shlex.join(["vsi", *sys.argv[1:]])
    result, forecast = replace(result, settings={**result.settings, "command": command}), None
    if options.validate or options.report:
        result, forecast = validate(result, experiments, **request)
    print(result)
    if options.json:
        result.save(options.json)
    if options.latex:
        on_root(lambda: write_text(options.latex, result.latex() + "\n"))
    if options.report:
        from vsi_fenicsx.report.page import write_report

        write_report(result, options.report, data=experiments[0], forecast=forecast)


def _request(options: argparse.Namespace) -> dict[str, Any]:
    limits = (flag_named(text, "--region") for entry in options.region for text in entry.split(","))
    return {
        "library": options.library or "patterns",
        "method": _method(options),
        "terms": options.terms,
        "equations": options.equations,
        "inputs": options.inputs,
        "prior": _prior(options),
        "boundary": boundary_choice(options.boundary),
        "region": {axis: flag_range(text, "--region") for axis, text in limits} or None,
        "window": options.window and flag_range(options.window, "--window"),
        "refine": options.refine,
    }


def _method(options: argparse.Namespace) -> "WideMethod | PaperMethod":
    from vsi_fenicsx.discovery.options import PaperMethod, WideMethod

    given = {}
    for method, flags in _METHOD_FLAGS.items():
        for flag in (flag for flag in flags if getattr(options, flag) is not None):
            if method != options.method:
                spelt = flag.replace("_", "-").replace("debias", "no-debias")
                raise InputError(f"--{spelt} belongs to --method {method}. Leave one of them out.")
            given[flag] = getattr(options, flag)
    if given.get("alpha", "cv") != "cv":
        given["alpha"] = [flag_number(text, "--alpha") for text in given["alpha"].split(",")]
    if "%" in given.get("noise", ""):
        raise InputError("--noise is in the field's own units, not %. Left out, it is measured.")
    if "=" in given.get("noise", ""):
        given["noise"] = numbers_by_name(given["noise"].split(","), "--noise")
    elif "noise" in given:
        given["noise"] = flag_number(given["noise"], "--noise")
    if options.method == "paper":
        return PaperMethod(**given)
    measurement = _measurement(given.pop("measurement", []), given.pop("blur", None))
    return WideMethod(**given, measurement=measurement)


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
            numbers = value.split("+") if name == "bad_frames" else [value]
            values = [flag_number(number, f"--measurement {spelt}") for number in numbers]
            parts[name] = values if name == "bad_frames" else values[0]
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
    )
