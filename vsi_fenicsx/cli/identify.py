"""`vsi identify`: find the equations behind data."""

import argparse
import shlex
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.cli.fitting_flags import (
    METHOD_FLAGS,
    add_data,
    add_fitting_options,
    check_outputs,
    fitting_input,
)
from vsi_fenicsx.cli.flags import add_reading_options, adder

if TYPE_CHECKING:
    from vsi_fenicsx.data.snapshots import Snapshots
    from vsi_fenicsx.model.result import Result


def register(commands: Any) -> None:
    """Add the subcommand."""
    summary = "find the equations behind a series of snapshots"
    parser = commands.add_parser("identify", help=summary, description=f"F{summary[1:]}.")
    parser.set_defaults(run=run)
    add = adder(parser)
    add_data(parser)
    add(
        "--library NAME_OR_FILE…",
        "patterns, transport, general, a file or terms as text; may be repeated (default: as wide "
        "as needed)",
    )
    add("--method", "paper is the published algorithm", choices=tuple(METHOD_FLAGS), default="wide")
    add("--terms NAMES", 'fit exactly these, such as "lap(u), u/(K+u)" or "div(D(u)*grad(u))"')
    add("--refine", "then fit simulated trajectories to the data")
    add("--validate", "also fit the early frames, and forecast the rest")
    add("--json FILE", "write the result file")
    add("--latex FILE", "write the equations as LaTeX")
    add("--report FILE.html", "write a page with the result and its validation")
    add("--table FILE.csv|.tex", "write the coefficients, intervals and units")
    add("--plot FILE.pdf", "draw the coefficients by condition, or else the model over the data")
    add("--save-fields FILE", "write the data with its hidden fields: .npz, .h5, .xdmf or .csv")
    add_fitting_options(parser, selects=True)

    add = adder(parser.add_argument_group("--method paper"))
    add("--alpha A[,A]|cv", "the F-test's thresholds (default 1,10)")
    add("--stop", "at the last of these, or before the loss's jump", choices=("threshold", "jump"))
    add("--samples", "what they are to splines (default: chosen)", choices=("values", "control"))
    add("--epsilon E", "drop coefficients this close together (default 1e-5)", type=float)
    add("--regression KIND", "stepwise (default), ordinary, ridge or lasso")
    add("--penalty LAMBDA", "of ridge or lasso (default: cross-validated)", type=float)
    add_reading_options(parser)


def run(options: argparse.Namespace) -> None:
    """Identify, print, and write what was asked for."""
    from vsi_fenicsx.core.atomic import write_text
    from vsi_fenicsx.core.parallel import on_root, print

    check_outputs(options)
    experiments, request = fitting_input(options)
    if options.save_fields:
        from vsi_fenicsx.simulation.output import check_output

        check_output(options.save_fields, experiments[0])
    from vsi_fenicsx.api import identify, validate  # only now, so that a bad file fails sooner

    result = identify(experiments, terms=options.terms, **request)
    command = shlex.join(["vsi", *sys.argv[1:]])
    result, forecast = replace(result, settings={**result.settings, "command": command}), None
    if options.validate or options.report:
        library = {"library": options.library} if options.library else {}
        result, forecast = validate(result, experiments, **library)
    print(result)
    if options.json:
        result.save(options.json)
    if options.latex:
        on_root(lambda: write_text(options.latex, result.latex() + "\n"))
    if options.table:
        from vsi_fenicsx.report.tables import write_table

        write_table(result, options.table)
    sources = [each.source for each in result.replicates]
    first = next((each for each in experiments if each.source in sources), experiments[0])
    if result.hidden and (options.save_fields or options.report or options.plot):
        from vsi_fenicsx.reconstruction import completed

        first = completed(result, first, options.library)
    if options.save_fields:
        from mpi4py import MPI

        from vsi_fenicsx.simulation.output import write_output

        write_output(first, options.save_fields, MPI.COMM_WORLD)
    if options.report:
        from vsi_fenicsx.report.page import write_report

        write_report(result, options.report, data=first, forecast=forecast)
    if options.plot:
        _plot(result, first, options)


def _plot(result: "Result", data: "Snapshots", options: argparse.Namespace) -> None:
    from vsi_fenicsx.report import plots

    if result.conditions or result.variables:
        plots.plot_conditions(result, path=options.plot)
    elif result.sensors:
        plots.plot_sensors(result, path=options.plot)
    else:
        plots.plot_fit(result, data, library=options.library or None, path=options.plot)
