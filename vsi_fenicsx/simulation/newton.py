"""Solve one implicit stage by Newton's method, keeping the preconditioner while it pays."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, Self
from weakref import proxy

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError, InputError, VsiError
from vsi_fenicsx.core.form_cache import compiling
from vsi_fenicsx.core.solvers import has_single_precision_mumps, lu_solvers
from vsi_fenicsx.simulation.diagonalisation import Diagonalisation, fixed_sides
from vsi_fenicsx.simulation.krylov import ScaledGmres
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.nodes import largest
from vsi_fenicsx.simulation.schemes import Stage
from vsi_fenicsx.simulation.symbol import Symbol
from vsi_fenicsx.simulation.system import System

type PetscOptions = str | Mapping[str, Any]

ROUND_OFF = 1e-14
_COMMON = {"snes_linesearch_type": "basic", "snes_max_it": 25}
SOLVERS: dict[str, dict[str, Any]] = {
    # Flexible GMRES needs one solve with the factors fewer than plain GMRES.
    "lu": {"ksp_type": "fgmres", "pc_type": "lu", "ksp_max_it": 30},
    "iterative": {
        "ksp_type": "gmres",
        "pc_type": "asm",
        "sub_pc_type": "ilu",
        "ksp_gmres_restart": 100,
        "ksp_max_it": 500,
    },
}
_DIAGONALISED = {"ksp_type": "python", "pc_type": "none"}
_MAX_BASIS = 100  # vectors that GMRES may keep
_DIAGONALISE_FROM = 2_000  # nodes; below, factors cost less than the calls from Python
_PACKAGE = "pc_factor_mat_solver_type"
_TIGHTEST, _LOOSEST = 1e-3, 1e-1  # reductions asked of one linear solve
# Above this many unknowns, factors in single precision precondition as well and cost a third less.
_SINGLE_FROM = 50_000
_FRESH_ITERATIONS = 6  # new factors that need more than this are too imprecise
_PREFIXES = (f"vsi{i}_" for i in count())


@dataclass
class Linearisation:
    """Where the preconditioner was built, and how many iterations its age has cost since."""

    values: Array
    weight: float
    time: float
    waste: int = 0


class StageSolver:
    """DOLFINx's `NonlinearProblem` for a system. Collective.

    Convergence is judged by each field's update against its own size, so units do not matter.

    Args:
        solver: "lu" is GMRES preconditioned by LU factors of an earlier Jacobian, and
            "iterative" is GMRES with incomplete factors, for 3-D. It also stands in for "lu"
            where PETSc has no LU for this many ranks. "direct" is GMRES with fast
            diagonalisation on a box, for as long as that converges well, and otherwise "lu".
        lattice: The nodes' grid, if they have one.
        petsc_options: Override the solver's, as "-ksp_type bcgs" or {"ksp_type": "bcgs"}.
        reuse: Whether to keep the preconditioner. If not, this is plain Newton.
    """

    def __init__(
        self,
        system: System,
        *,
        solver: str = "direct",
        lattice: Lattice | None = None,
        petsc_options: PetscOptions | None = None,
        reuse: bool = True,
    ) -> None:
        self.system, self._comm = system, system.domain.comm
        self.linearisation: Linearisation | None = None
        self.factorisations = self.iterations = self.linear_iterations = 0
        self._given = _parsed(petsc_options or {})
        self._options: Mapping[str, Any] = {}
        self._prefix, self._reusable = next(_PREFIXES), reuse
        self._fallback = _options(solver, self._given, self._comm.size)
        self._nodes = system.space.dofmap.index_map.size_global
        # A factorisation costs about this many solves with it. Timing it would not be repeatable.
        self._patience = 10 + self._nodes ** (system.domain.dim / 4) / 16
        self.diagonalisation: Diagonalisation | None = None
        self._assembled_at: tuple[Array, float] | None = None
        ours = all(key.startswith("snes_") for key in self._given)
        suits = solver == "direct" and ours and self._nodes >= _DIAGONALISE_FROM
        if suits and lattice and (sides := fixed_sides(system, lattice)):
            self.diagonalisation = Diagonalisation(system, lattice, sides)
        self._set_up()

    @cached_property
    def symbol(self) -> Symbol:
        """The system's symbol. Collective."""
        return Symbol(self.system)

    def _set_up(self) -> None:
        system, options = self.system, self._fallback
        if self.diagonalisation:
            # The dearer the factors, the more iterations it is worth to do without them.
            limit = {"ksp_max_it": min(int(self._patience), _MAX_BASIS)}
            options = _COMMON | _DIAGONALISED | limit | self._given
        # Old factors are no use without a Krylov method, and other preconditioners are cheap.
        factors = options["pc_type"] == "lu" and options["ksp_type"] != "preonly"
        self._reuse = self._reusable and factors
        large = self._nodes * len(system.components) > _SINGLE_FROM
        ours = self._reuse and not any(key.startswith("pc_") for key in self._given)
        self.single = ours and large and has_single_precision_mumps()
        self._fresh = self._imprecise = False
        options = options | ({"pc_precision": "single"} if self.single else {})
        with compiling(self._comm) as jit_options:
            self.problem = dolfinx.fem.petsc.NonlinearProblem(
                system.residual,
                system.state,
                bcs=system.bcs,
                # Blocks are faster to assemble and to multiply, but few factorisations take them.
                kind="baij" if self.diagonalisation else None,
                petsc_options_prefix=self._prefix,
                jit_options=jit_options,
            )
        self._configure(options)

    def _configure(self, options: Mapping[str, Any]) -> None:
        snes, me = self.problem.solver, proxy(self)  # a cycle would keep the factors in memory
        self._lagged = self.problem.A
        if self._reuse:
            self._assemble(self.problem.x)  # only an assembled matrix can be duplicated
            # PETSc rebuilds a preconditioner only when this copy changes.
            self._lagged = self.problem.A.duplicate()
        jacobian = StageSolver._box_jacobian if self.diagonalisation else StageSolver._jacobian
        snes.setJacobian(lambda _, x, *__: jacobian(me, x), self.problem.A, self._lagged)
        snes.setConvergenceTest(lambda _, iteration, norms: me._verdict(iteration, norms[2]))
        snes.setMaxKSPFailures(3)
        snes.getKSP().setTolerances(atol=0.0)
        # They stay in the database, as nested solvers read theirs only when first used.
        database = PETSc.Options(self._prefix)
        self._options = options
        for key, value in options.items():
            database[key] = value
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise self._refusal(error) from None
        if self.diagonalisation:
            snes.getKSP().setPythonContext(ScaledGmres(self.system, self.diagonalisation))
            snes.setMaxKSPFailures(1)

    def close(self) -> None:
        """Destroy the PETSc objects, which on several ranks no garbage collector does."""
        for key in self._options:
            PETSc.Options(self._prefix).delValue(key)
        problem = self.problem
        for each in (problem.solver, self._lagged, problem.A, problem.b, problem.x):
            each.destroy()
        PETSc.garbage_cleanup(self._comm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        # Any other error may be one rank's alone, which must not wait for the others here.
        if error is None or isinstance(error, VsiError):
            self.close()

    def solve(self, stage: Stage[Array], tolerance: float = ROUND_OFF) -> Array | None:
        """The stage's solution, or None if Newton does not converge."""
        system = self.system
        system.put(system.history, stage.history)
        self._place(stage.guess, stage.weight, stage.time)
        self._tolerance, self._updates = max(tolerance, ROUND_OFF), list[float]()
        self._size = largest(self._comm, stage.history[:, : len(system.names)])
        self._ask(_TIGHTEST if self._tolerance == ROUND_OFF else np.sqrt(_TIGHTEST * _LOOSEST))
        try:
            self.problem.solve()
        except PETSc.Error as error:
            raise self._refusal(error) from None
        failed = self.problem.solver.getKSP().getConvergedReason() < 0
        if failed and (diagonalisation := self.diagonalisation):
            self._switch_to(None)
            values = self.solve(stage, tolerance)
            if values is None:  # the step was at fault
                self._switch_to(diagonalisation)
            return values
        if self.single and (self._imprecise or (self._fresh and failed)):
            self._use_double_precision()
            return self.solve(stage, tolerance)
        if self.problem.solver.getConvergedReason() > 0:
            return system.get(system.state)
        self.linearisation = None  # it may date from a wild iterate
        return None

    def _switch_to(self, diagonalisation: Diagonalisation | None) -> None:
        self.close()
        self.diagonalisation, self._assembled_at = diagonalisation, None
        self._set_up()

    def _use_double_precision(self) -> None:
        self.single, self.linearisation = False, None
        PETSc.Options(self._prefix).delValue("pc_precision")
        preconditioner = self.problem.solver.getKSP().getPC()
        preconditioner.setType("none")  # which discards the factors
        preconditioner.setFromOptions()

    def restore(self, linearisation: Linearisation) -> None:
        """Rebuild an earlier preconditioner, so that a resumed run repeats the same arithmetic."""
        if self.diagonalisation:
            self._switch_to(None)
        self._place(linearisation.values, linearisation.weight, linearisation.time)
        self.linearisation, self._updates = None, []
        dolfinx.fem.petsc.assign(self.system.state, self.problem.x)
        self._jacobian(self.problem.x)
        self.linearisation = linearisation

    def _ask(self, reduction: float) -> None:
        """Set the accuracy of the next linear solve, unless the user has."""
        ksp = self.problem.solver.getKSP()
        if "ksp_rtol" not in self._given:
            ksp.setTolerances(rtol=float(np.clip(reduction, _TIGHTEST, _LOOSEST)))
        self._forcing = ksp.getTolerances()[0]

    def _place(self, values: Array, weight: float, time: float) -> None:
        self.system.put(self.system.state, values)
        self.system.weight.value = weight
        self.system.move_to(time)

    def _assemble(self, x: PETSc.Vec) -> None:
        system, matrix = self.system, self.problem.A
        dolfinx.fem.petsc.assemble_jacobian(
            None, x, matrix, matrix, system.state, self.problem.J, None, system.bcs
        )

    def forget(self) -> None:
        """Let no later solve depend on a Jacobian that a checkpoint does not hold."""
        self._assembled_at = None

    def _box_jacobian(self, x: PETSc.Vec) -> None:
        """Assemble and diagonalise, unless the last Jacobian is as good as the linear solve."""
        system, weight = self.system, float(self.system.weight.value)
        values = x.array_r.reshape(-1, len(system.components))[:, : len(system.names)]
        gmres = self.problem.solver.getKSP().getPythonContext()
        gmres.sizes = sizes = np.maximum(self._size, largest(self._comm, values))
        slow = len(self._updates) > 1 and self._updates[-1] > 0.2 * self._updates[-2]
        if self._assembled_at and not slow:
            earlier, its_weight = self._assembled_at
            near = largest(self._comm, values - earlier) <= 3 * self._forcing * sizes
            if near.all() and abs(weight - its_weight) <= self._forcing * weight:
                return
        self._assemble(x)
        self._assembled_at = values.copy(), weight
        assert self.diagonalisation
        self.diagonalisation.update(self.symbol.mean_coefficients(), weight)

    def _jacobian(self, x: PETSc.Vec) -> None:
        system, matrix = self.system, self.problem.A
        stale = self.linearisation is None or self.linearisation.waste > self._patience
        self._fresh = stale
        # After so small an update the Jacobian is already better than the linear solve.
        if self._reuse and not stale and self._updates and self._updates[-1] < 3 * self._forcing:
            return
        self._assemble(x)
        self.factorisations += stale or not self._reuse
        if self._reuse and stale:
            matrix.copy(self._lagged, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.linearisation = Linearisation(
                system.get(system.state), float(system.weight.value), float(system.time.value)
            )

    def _verdict(self, iteration: int, residual: float) -> int:
        snes, reasons = self.problem.solver, PETSc.SNES.ConvergedReason
        if residual == 0:
            return reasons.CONVERGED_FNORM_ABS
        if iteration == 0:
            return reasons.ITERATING
        ksp = snes.getKSP()
        solved = ksp.getConvergedReason() > 0
        self.iterations += 1
        self.linear_iterations += ksp.getIterationNumber()
        if (
            self.single
            and self._fresh
            and (ksp.getIterationNumber() > _FRESH_ITERATIONS or not solved)
        ):
            self._imprecise = True
            return reasons.DIVERGED_LINEAR_SOLVE
        if self.linearisation:
            self.linearisation.waste += max(ksp.getIterationNumber() - 2, 0 if solved else 99)
        size = np.maximum(self._size, self._largest(snes.getSolution()))
        update = float(np.max(self._largest(snes.getSolutionUpdate()) / np.where(size, size, 1)))
        earlier = self._updates[:]
        self._updates.append(update)
        if not np.isfinite(update) or (len(earlier) >= 4 and update > max(*earlier[-3:], 1e-9)):
            return reasons.DIVERGED_DTOL
        contraction = update / earlier[-1] if earlier and earlier[-1] else 1.0
        if self.linearisation and earlier and 1e-10 < update < 1e-2 and contraction > 0.2:
            # Old factors can fail a small field while a large one hides it from GMRES.
            self.linearisation.waste += 5
        remaining = update * min(max(2 * contraction, self._forcing), 1)
        at_round_off = bool(earlier) and update < 1e-10 and contraction > 0.3
        if solved and (remaining <= self._tolerance or at_round_off):
            return reasons.CONVERGED_SNORM_RELATIVE
        # Solve no more accurately than the tolerance needs, or than Newton's own error allows.
        expected = update * max(self._forcing, min(update, 1))
        self._ask(max(0.3 * self._tolerance / max(expected, ROUND_OFF**2), 0.1 * expected))
        return reasons.ITERATING

    def _largest(self, vector: PETSc.Vec) -> Array:
        values = vector.array_r.reshape(-1, len(self.system.components))
        return largest(self._comm, values[:, : len(self.system.names)])

    def _refusal(self, error: PETSc.Error) -> Exception:
        if error.__cause__ is not None:  # raised by Python code that PETSc called
            return error.__cause__  # type: ignore[return-value]
        lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()]
        cause = " ".join(line for line in lines[1:] if "() at " not in line).rstrip(".")
        if self._given:
            return InputError(f"PETSc cannot work with these options: {cause}. Change them.")
        return ComputationError(
            f"PETSc failed: {cause}. If memory ran out, use fewer cells or --solver iterative."
        )


def _options(solver: str, given: Mapping[str, Any], ranks: int) -> dict[str, Any]:
    """The options of a solver, with the best LU that PETSc has, and then the user's."""
    solver = "lu" if solver == "direct" else solver
    if solver not in SOLVERS:
        raise InputError(f"There is no solver {solver!r}. Choose direct, {' or '.join(SOLVERS)}.")
    chosen = SOLVERS[solver]
    if solver == "lu" and (package := given.get(_PACKAGE, next(iter(lu_solvers(ranks)), None))):
        chosen = chosen | {_PACKAGE: package}
    elif solver == "lu":
        chosen = SOLVERS["iterative"]
    options = _COMMON | chosen | dict(given)
    single = str(options.get("pc_precision")).lower() == "single"
    if single and options.get(_PACKAGE) == "mumps" and not has_single_precision_mumps():
        raise InputError("This PETSc has no MUMPS in single precision. Leave out -pc_precision.")
    return options


def _parsed(options: PetscOptions) -> dict[str, Any]:
    if not isinstance(options, str):
        return {key.lstrip("-"): value for key, value in options.items()}
    parsed: dict[str, Any] = {}
    key = None
    for word in shlex.split(options):
        if word.startswith("-") and word[1:2].isalpha():
            key = word[1:]
            parsed[key] = None
        elif key is None:
            raise InputError(f'Write PETSc options as "-name value", not as {options!r}.')
        else:
            parsed[key], key = word, None
    return parsed
