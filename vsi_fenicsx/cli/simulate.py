"""`vsi simulate`: run a benchmark model or a result."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.cli.flags import (
    add_reading_options,
    adder,
    boundary_choice,
    flag_named,
    numbers_by_name,
    read_experiments,
)
from vsi_fenicsx.core.errors import InputError

if TYPE_CHECKING:
    from vsi_fenicsx.data.snapshots import Snapshots

_SHARED = (
    "library",
    "degree",
    "tolerance",
    "solver",
    "petsc_options",
    "cells",
    "time_order",
    "geometry",
)
_FORECAST_ONLY = ("history", "max_steps")
_SIMULATION_ONLY = ("size", "start", "dt", "steps", "seed", "seeding", "scheme", "resume")


def register(commands: Any) -> None:
    """Add the subcommand."""
    summary = "run a benchmark model, or the equations in a result file"
    parser = commands.add_parser("simulate", help=summary, description=f"R{summary[1:]}.")
    parser.set_defaults(run=run)
    add = adder(parser)
    parser.add_argument(
        "model", metavar="MODEL", help="model1 to model4, or a result file written by --json"
    )
    add("--out FILE", ".npz or .h5 for a grid, .xdmf for ParaView", required=True)
    add(
        "--set NAME=VALUE…",
        "a model's parameter (D1 D2 R10 R11 R13 R20 R21 jn; M1 M2 k1 k2 d s), one inside a "
        "term, or a coefficient as FIELD:TERM=VALUE; may be repeated",
    )
    add("--condition NAME=VALUE,...", "which of a study's conditions to run, such as dose=3")
    add("--library NAME_OR_FILE…", "holds your own terms")
    add("--time-order", "of the equations (default: as the result says)", type=int, choices=(1, 2))
    add(
        "--geometry",
        "in which x is the radius (default: as the result says)",
        choices=("cartesian", "cylindrical", "spherical"),
    )

    add = adder(parser.add_argument_group("domain and start"))
    add("--cells N[,N[,N]]", "cells a side (default 64)", type=_numbers(int))
    add("--size L[,L[,L]]", "length of a side (default 40)", type=_numbers(float))
    add("--dim", "space dimensions (default 2)", type=int, choices=(1, 2, 3))
    add("--degree P", "of the elements (default 1; 2 in a forecast)", type=int)
    add("--seed S", "of the random start (default 0)", type=int)
    add("--seeding", "kind of random start (default smooth)", choices=("smooth", "paper"))
    add("--initial FILE", "start from this file's first frame, on its grid or mesh")
    add(
        "--boundary --boundaries [NAME=]KIND…",
        "natural, periodic or dirichlet, for all boundaries or for one boundary or axis; "
        "may be repeated (default: as the result says, or natural)",
    )

    add = adder(parser.add_argument_group("time"))
    add("--start T", "time of the first frame (default 10)", type=float)
    add("--dt DT", "time between frames (default 0.25)", type=float)
    add("--steps K", "frames after the first (default 20)", type=int)
    add("--scheme", "between frames (default euler)", choices=("euler", "tr-bdf2"))
    add("--tolerance TOL", "of the error in one step of TR-BDF2", type=float)
    add(
        "--forecast FRAME",
        "denoise this frame of --initial (counted from 0), and forecast the later ones",
        type=int,
        nargs="?",
        const=0,
    )
    add("--history K", "earlier frames that denoise it (default 6)", type=int)
    add("--max-steps K", "between two frames of a forecast (default 500)", type=int)

    add = adder(parser.add_argument_group("solver"))
    add(
        "--solver",
        "lu never diagonalises, and iterative suits 3-D meshes (default direct)",
        choices=("direct", "lu", "iterative"),
    )
    add("--petsc-options OPTIONS", 'for SNES, such as "-ksp_type bcgs"')
    add(
        "--resume",
        "go on with a killed run, and refuse to start again if its options were different",
        default=None,
    )
    add_reading_options(parser)


def _numbers[T](kind: Callable[[str], T]) -> Callable[[str], T | tuple[T, ...]]:
    def numbers(text: str) -> T | tuple[T, ...]:
        return tuple(map(kind, text.split(","))) if "," in text else kind(text)

    return numbers


def run(options: argparse.Namespace) -> None:
    """Simulate or forecast, and say what was written."""
    from vsi_fenicsx.core.parallel import print
    from vsi_fenicsx.simulation.run import simulate

    given = {key: value for key, value in vars(options).items() if value not in (None, [])}
    shared = {key: given[key] for key in _SHARED if key in given}
    shared["parameters"] = numbers_by_name(options.set, "--set")
    shared["boundary"] = boundary_choice(options.boundary)
    own = {key: given[key] for key in _SIMULATION_ONLY if key in given}
    model, initial = _model(options), _initial(options)
    extra = {key: given[key] for key in _FORECAST_ONLY if key in given}
    if options.forecast is None:
        if extra:
            raise InputError("--history and --max-steps apply only with --forecast.")
        if options.dim:
            own["size"] = _for_each_axis(own.get("size", 40.0), options.dim)
        data = simulate(model, initial=initial, out=options.out, **shared, **own)
    else:
        from vsi_fenicsx.model.result_file import load_result
        from vsi_fenicsx.reconstruction import completed
        from vsi_fenicsx.simulation.benchmark_models import PARAMETERS
        from vsi_fenicsx.simulation.forecasting import forecast

        if initial is None:
            raise InputError("--forecast needs the data: give it with --initial.")
        if own:
            raise InputError(f"A forecast follows the data: leave out --{next(iter(own))}.")
        if isinstance(model, str) and model not in PARAMETERS and Path(model).is_file():
            model = load_result(model)
        if not isinstance(model, str):
            initial = [completed(model, each, options.library) for each in initial]
        data = forecast(
            model, initial, start_frame=options.forecast, out=options.out, **shared, **extra
        )
    for note in data.notes:
        print(note)
    frames = f"{len(data.times)} frame" + "s" * (len(data.times) > 1)
    print(
        f"Wrote {options.out}: {', '.join(data.names)} in {frames} of {data.dim}-D data, from "
        f"t = {data.times[0]:g} to {data.times[-1]:g}."
    )


def _model(options: argparse.Namespace) -> Any:
    if not options.condition:
        return options.model
    from vsi_fenicsx.data.options import ReadOptions
    from vsi_fenicsx.model.result_file import load_result

    entries = ["=".join(flag_named(text, "--condition")) for text in options.condition.split(",")]
    labels = ReadOptions.parse({"labels": entries}).labels or {}
    return load_result(options.model).at(**{name: values[0] for name, values in labels.items()})


def _for_each_axis(size: float | tuple[float, ...], dim: int) -> tuple[float, ...]:
    sizes = size if isinstance(size, tuple) else (size,) * dim
    if len(sizes) != dim:
        raise InputError(f"--size has {len(sizes)} entries, but --dim is {dim}. Leave out --dim.")
    return sizes


def _initial(options: argparse.Namespace) -> "list[Snapshots] | None":
    if options.initial is None:
        return None
    if options.dim:
        raise InputError("--initial sets the dimensions: leave out --dim.")
    return read_experiments(options.initial, options)
