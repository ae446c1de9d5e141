"""`vsi inspect`: show what was understood of a data file."""

import argparse
from typing import Any

from vsi_fenicsx.cli.flags import add_reading_options, read_experiments


def register(commands: Any) -> None:
    """Add the command."""
    summary = "show what was understood of a data file"
    parser = commands.add_parser("inspect", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("data", nargs="+", metavar="DATA", help="files, or folders of frames")
    add_reading_options(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    from vsi_fenicsx.core.parallel import print
    from vsi_fenicsx.data.describing import describe

    print(describe(read_experiments(options.data, options)))
