"""`vsi degrade`: write a coarser or noisier copy of data on a grid."""

import argparse
import math
from pathlib import Path
from typing import Any

from vsi_fenicsx.cli.flags import add_reading_options, read_experiments
from vsi_fenicsx.core.errors import InputError


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "degrade",
        help="coarsen data on a grid, and add noise",
        description="Coarsen data on a grid, then add noise. With neither, convert it.",
    )
    parser.add_argument("data", metavar="IN", help="one experiment on a grid")
    parser.add_argument("--coarsen", type=int, metavar="K", help="keep every K-th sample in space")
    parser.add_argument(
        "--noise",
        type=_noise,
        metavar="SIGMA|P%",
        help="standard deviation of Gaussian noise, or a percentage of each field's own",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="of the noise (default 0)")
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .h5 grid file")
    add_reading_options(parser)
    parser.set_defaults(run=_run)


def _noise(text: str) -> dict[str, float]:
    try:
        level = float(text.strip().removesuffix("%"))
    except ValueError:
        level = math.nan
    if not 0 <= level < math.inf:
        raise argparse.ArgumentTypeError(f"give a level such as 1e-4 or 5%, not {text!r}")
    return {"relative": level / 100} if "%" in text else {"sigma": level}


def _check_output(options: argparse.Namespace) -> None:
    from vsi_fenicsx.data.writing import check_destination

    check_destination(options.out)
    if Path(options.out).resolve() == Path(options.data).resolve():
        raise InputError(f"--out would replace the original, {options.data}. Give another name.")


def _run(options: argparse.Namespace) -> None:
    from vsi_fenicsx.core.parallel import on_root, print
    from vsi_fenicsx.data.degrading import add_noise, coarsen
    from vsi_fenicsx.data.loading import one_experiment
    from vsi_fenicsx.data.writing import save

    on_root(lambda: _check_output(options))
    data = original = one_experiment(read_experiments(options.data, options))
    if options.coarsen is not None:
        data = coarsen(data, options.coarsen)
    if options.noise is not None:
        data = add_noise(data, seed=options.seed, **options.noise)
    save(data, options.out)
    print(*data.notes[len(original.notes) :], f"Wrote {options.out}.", sep="\n")
