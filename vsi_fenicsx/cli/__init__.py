"""The `vsi` command. Each subcommand's module imports its heavy parts only when it runs."""

import argparse
import atexit
import gc
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import IO, Any, NoReturn

from vsi_fenicsx import __version__
from vsi_fenicsx.cli.help import add_help
from vsi_fenicsx.core.environment import require_dolfinx
from vsi_fenicsx.core.errors import InstallationError, VsiError

_COMMANDS: tuple[str, ...] = (
    "identify",
    "compare",
    "simulate",
    "terms",
    "inspect",
    "degrade",
    "doctor",
)
_YOUNG_OBJECTS = 100_000
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _is_first_rank() -> bool:
    """Known from the launcher, as starting MPI only to print help would be slow."""
    names = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(add_help=False, **settings)

    def _print_message(self, message: str, file: IO[str] | Any = None) -> None:
        if _is_first_rank():
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"vsi: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="vsi", description="Find the PDE behind a series of field snapshots.")
    parser.add_argument("--version", action="version", version=f"vsi {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in _COMMANDS:
        import_module(f"{__name__}.{name}").register(commands)
        add_help(commands.choices[name], name)
    add_help(parser)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when done, 2 for bad input, and 1 if the computation failed."""
    if arguments is None:
        # The process is ours. Sweeping the libraries' objects for garbage takes a tenth of a run.
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
        # The matrices are small, and BLAS's idle threads spin. Ranks are the way to more cores.
        if not any(os.environ.get(name) for name in _THREAD_SETTINGS):
            os.environ["OMP_NUM_THREADS"] = "1"
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a terminal may lack ∂ and ∇
    try:
        require_dolfinx()
    except InstallationError as error:
        if _is_first_rank():
            print(f"vsi: error: {error}", file=sys.stderr)
        return error.exit_status
    from petsc4py import PETSc

    from vsi_fenicsx.core.parallel import fail

    # PETSc answers a closed pipe or a scheduler's SIGTERM with a crash report, and can hang in it.
    PETSc.Sys.popSignalHandler()
    try:
        options.run(options)
    except KeyboardInterrupt:
        return fail("vsi: interrupted.", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        status = error.exit_status if isinstance(error, VsiError) else 1
        if os.environ.get("VSI_DEBUG"):
            return fail(traceback.format_exc(), status)
        if isinstance(error, VsiError):
            return fail(f"vsi: error: {error}", status)
        return fail(
            f"vsi: error: unexpected {type(error).__name__}: {error}. Please report it, with the "
            "traceback that VSI_DEBUG=1 prints.",
            status,
        )
    return 0
