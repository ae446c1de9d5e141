"""A folder beside the output that lets a killed simulation go on."""

import fcntl
import json
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices
from vsi_fenicsx.core.atomic import PathLike, replacing
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.simulation.newton import Linearisation, StageSolver
from vsi_fenicsx.simulation.nodes import global_numbers
from vsi_fenicsx.simulation.stepping import State

FORMAT_VERSION = 1

type Frame = tuple[float, Array]


class Journal:
    """Holds run.npz, a file for each frame, and checkpoint.npz. Collective unless stated.

    Each file appears whole or not at all, and the checkpoint, which counts the frames, comes
    last. Arrays have a row for each of the points in run.npz, so any number of ranks can resume.

    Attributes:
        times: Of the frames that it holds.

    Args:
        settings: JSON values that tell this run from any other.
        start: Values at the domain's nodes that do the same.
    """

    def __init__(
        self, out: PathLike, solver: StageSolver, settings: Mapping[str, Any], start: Array
    ) -> None:
        self.folder = Path(f"{out}.journal")
        self._solver, self._system, self._domain = solver, solver.system, solver.system.domain
        self._comm = self._domain.comm
        self._settings = json.dumps(settings, sort_keys=True)
        self._order: Indices | None = None  # the file's row for each gathered node
        self._points, self._start = self._gather(self._domain.points), self._gather(start)
        self._lock: IO[str] | None = None
        self.times: list[float] = []

    def open(self, *, resume: bool) -> State | None:
        """What an unfinished run with the same settings reached, if there was one.

        Args:
            resume: Refuse, rather than replace, the journal of a run with other settings.
        """
        header = on_root(lambda: self._claim(resume), self._comm)
        if header is None:
            return None
        self.times, self._order = header["times"], self._comm.bcast(self._order)

        def check_frames() -> None:
            for i in range(len(self.times)):
                self.frame(i)

        on_root(check_frames, self._comm)

        def packed(key: str) -> Array:
            columns = self._read("checkpoint.npz", key).T
            return self._system.pack(dict(zip(self._system.components, columns, strict=True)))

        if header["linearisation"]:
            self._solver.restore(Linearisation(packed("linearised"), *header["linearisation"]))
        rate = packed("rate") if header["has_rate"] else None
        return State(header["time"], packed("values"), rate, header["step"])

    def add(self, frame: Frame) -> None:
        """Write the next frame. It counts from the next checkpoint on."""
        self._write(f"frame{len(self.times)}.npz", values=self._gather(frame[1]))
        self.times.append(frame[0])

    def frame(self, index: int) -> Array:
        """A frame's rows for all nodes, by their global number. Rank-local."""
        return self._load(f"frame{index}.npz", "values")

    def write(self, state: State) -> None:
        """Make `state` the checkpoint."""
        at = self._solver.linearisation
        header = {
            "times": self.times,
            "time": state.time,
            "step": state.step,
            "has_rate": state.rate is not None,
            "linearisation": at and [at.weight, at.time, at.waste],
        }
        arrays = {
            "values": state.values,
            "rate": state.rate,
            "linearised": at.values if at else None,
        }
        self._write(
            "checkpoint.npz",
            header=json.dumps(header),
            **{k: self._gather(self._system.unpack(v)) for k, v in arrays.items() if v is not None},
        )

    def remove(self) -> None:
        """Delete the folder, once the output is safe."""

        def delete() -> None:
            self._empty()
            shutil.rmtree(self.folder, ignore_errors=True)

        on_root(delete, self._comm)

    def close(self) -> None:
        """Let another run use the folder. Rank-local."""
        if self._lock:
            self._lock.close()

    def _claim(self, resume: bool) -> dict[str, Any] | None:
        if self.folder.is_dir() and any(self.folder.iterdir()):
            ours = any((self.folder / name).exists() for name in ("lock", "run.npz"))
            if not ours:
                raise InputError(f"{self.folder} is in the way. Move it, or choose another --out.")
        try:
            self.folder.mkdir(exist_ok=True)
            self._lock = (self.folder / "lock").open("w")
        except OSError as error:
            raise InputError(
                f"Cannot write {self.folder}: {error.strerror}. Choose another --out."
            ) from None
        with suppress(OSError):  # some cluster file systems have no locks
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another simulation is writing {self.folder}. Wait, or choose another --out."
                ) from None
        if (self.folder / "checkpoint.npz").exists():
            with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
                if self._is_this_run():
                    with np.load(self.folder / "checkpoint.npz") as file:
                        return json.loads(str(file["header"]))
            if resume:
                raise InputError(
                    f"Cannot resume: {self.folder} is damaged, or is from another command. Repeat "
                    "the first command's options, or leave out --resume to start again."
                )
        self._order = None
        self._empty()
        self._save(
            "run.npz",
            format_version=FORMAT_VERSION,
            settings=self._settings,
            points=self._points,
            start=self._start,
        )
        return None

    def _empty(self) -> None:
        (self.folder / "checkpoint.npz").unlink(missing_ok=True)  # first: it vouches for the rest
        for path in self.folder.glob("*.npz"):
            path.unlink()

    def _is_this_run(self) -> bool:
        from scipy.spatial import KDTree

        with np.load(self.folder / "run.npz") as file:
            if file["format_version"] != FORMAT_VERSION or str(file["settings"]) != self._settings:
                return False
            points, start = file["points"], file["start"]
        if points.shape != self._points.shape or start.shape != self._start.shape:
            return False
        distance, self._order = KDTree(points).query(self._points)
        same = np.abs(start[self._order] - self._start) <= 1e-10 * np.abs(start).max(axis=0)
        return bool(distance.max() <= 1e-10 * np.ptp(points) and same.all())

    def _gather(self, nodal: Array) -> Array:
        """All nodes' rows on rank 0, in the order of the files."""
        parts = self._comm.gather(nodal[: self._domain.owned])
        if parts is None:
            return nodal[:0]
        rows = np.concatenate(parts)
        return rows if self._order is None else rows[np.argsort(self._order)]

    def _read(self, name: str, key: str) -> Array:
        """An array's rows for this rank's nodes, ghosts included."""
        return on_root(lambda: self._load(name, key), self._comm)[global_numbers(self._domain)]

    def _load(self, name: str, key: str) -> Array:
        try:
            with np.load(self.folder / name) as file:
                return file[key] if self._order is None else file[key][self._order]
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):
            raise InputError(
                f"{self.folder / name} is damaged. Delete {self.folder} to start again."
            ) from None

    def _write(self, name: str, **arrays: Any) -> None:
        on_root(lambda: self._save(name, **arrays), self._comm)

    def _save(self, name: str, **arrays: Any) -> None:
        try:
            with replacing(self.folder / name) as scratch:
                np.savez(scratch, **arrays)
        except (ComputationError, InputError) as error:
            raise JournalError(f"{error} The same command then goes on where it stopped.") from None


class JournalError(ComputationError):
    """The journal could not be written. What it holds already is still good."""
