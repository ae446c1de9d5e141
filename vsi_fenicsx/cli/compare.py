"""`vsi compare`: rank rival models of the same data."""

import argparse
from typing import Any

from vsi_fenicsx.cli.fitting_flags import (
    add_data,
    add_fitting_options,
    check_outputs,
    fitting_input,
)
from vsi_fenicsx.cli.flags import add_reading_options, adder
from vsi_fenicsx.core.errors import InputError


def register(commands: Any) -> None:
    """Add the subcommand."""
    summary = "rank rival models of the same data"
    parser = commands.add_parser("compare", help=summary, description=f"R{summary[1:]}.")
    parser.set_defaults(run=run, method="wide")
    add_data(parser)
    add = adder(parser)
    add(
        "--model NAME=TERMS…",
        'a rival, such as "fisher=lap(u),u,u^2", or diffusion, immobile or binding; two or more',
    )
    add("--library NAME_OR_FILE…", "holds your own terms")
    add("--refine", "score the models' trajectories, not their weak forms")
    add("--json FILE", "write the comparison file")
    add("--table FILE.csv|.tex", "write each model's coefficients, intervals and units")
    add("--report FILE.html", "write a page with the ranking and what to measure next")
    add_fitting_options(parser, selects=False)
    add_reading_options(parser)


def run(options: argparse.Namespace) -> None:
    """Compare, print, and write what was asked for."""
    from vsi_fenicsx.core.parallel import print

    check_outputs(options)
    models = _models(options.model)
    experiments, request = fitting_input(options)
    from vsi_fenicsx.api import compare

    comparison = compare(experiments, models, **request)
    print(comparison)
    if options.json:
        comparison.save(options.json)
    if options.table:
        from vsi_fenicsx.report.tables import write_table

        write_table(comparison, options.table)
    if options.report:
        from vsi_fenicsx.report.page import write_report

        write_report(comparison, options.report)


def _models(entries: list[str]) -> dict[str, str]:
    from vsi_fenicsx.hidden.named_models import MODELS

    models = dict[str, str]()
    for entry in entries:
        name, _, terms = (part.strip() for part in entry.rpartition("="))
        name = name or terms * (terms in MODELS)
        if not (name and terms):
            raise InputError(f'--model takes NAME=TERMS, such as "heat=lap(u)", not {entry!r}.')
        if name in models:
            raise InputError(f"Two models are called {name}. Rename one.")
        models[name] = terms
    if len(models) < 2:
        raise InputError('Give two models or more, each as in --model "fisher=lap(u),u,u^2".')
    return models
