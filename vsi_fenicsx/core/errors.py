"""The errors a user can meet. Each message names the cause and the fix."""

from typing import Any


class VsiError(Exception):
    """Base of all errors that are reported without a traceback."""

    exit_status = 1


class InputError(VsiError, ValueError):
    """The data, a file or an option is wrong."""

    exit_status = 2


class ComputationError(VsiError, RuntimeError):
    """The input was acceptable, but the computation failed.

    Attributes:
        frames: The snapshots that a simulation or a forecast had finished, if any.
    """

    frames: Any = None


class InstallationError(VsiError, ImportError):
    """DOLFINx is missing, or is not a build that works with this package."""
