"""One set of coefficients for some experiments: choose the residual that suits them, and fit."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from math import inf, prod
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.typed_json import json_value
from vsi_fenicsx.data.limits import check_memory, within_memory
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.couples import couples_of, diffusion_terms, with_couple_warning
from vsi_fenicsx.discovery.free_functions import with_free_function_test
from vsi_fenicsx.discovery.hidden_parts import with_hidden_part_test
from vsi_fenicsx.discovery.joint_fit import identify_jointly
from vsi_fenicsx.discovery.options import PaperMethod, WideMethod
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.provenance import require_one_scale, with_provenance
from vsi_fenicsx.discovery.regression import Regression
from vsi_fenicsx.discovery.request import (
    make_problem,
    make_request,
    require_varying_fields,
    screened,
    shared_ranks,
)
from vsi_fenicsx.discovery.sensors import (
    asks_for_weak_form,
    has_few_sensors,
    runnable,
    with_sensor_warning,
)
from vsi_fenicsx.discovery.widening import Widening
from vsi_fenicsx.hidden.named_models import spelt_out
from vsi_fenicsx.library.loading import (
    LibraryLike,
    installed_names,
    is_text,
    load_library,
    text_library,
)
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.model.boundaries import either
from vsi_fenicsx.model.request import Request
from vsi_fenicsx.model.result import Result

if TYPE_CHECKING:
    from vsi_fenicsx.hidden.partial_view import PartialView

type Method = WideMethod | PaperMethod

METHODS = {"wide": WideMethod, "paper": PaperMethod}
_PAPER_BYTES = 400  # for each sample of a frame: less than its mesh and one term take in 2-D


@dataclass(frozen=True)
class Fit:
    """A result before any refinement. It has no regression if a trajectory was fitted at once."""

    result: Result
    problem: Problem
    regression: Regression | None = None

    @within_memory("Refinement")
    def finished(self, refine: bool) -> Result:
        """The result, perhaps refined, with its units and notes. Collective."""
        result = self.result
        if refine and self.problem.assumptions:
            from vsi_fenicsx.refinement.refine import refine_result

            result = refine_result(result, self.problem)
        return with_provenance(result, self.problem)


@dataclass(frozen=True)
class Job:
    """What is asked of some experiments.

    Attributes:
        options: Those of `make_request`.
        is_driven: Whether to fit as with hidden fields even if there are none, as their rival must.
    """

    library: LibraryLike | None
    method: Method
    options: Mapping[str, Any]
    is_driven: bool = False

    @classmethod
    def of(cls, library: LibraryLike | None, method: str | Method, **options: Any) -> "Job":
        """With a method that may be given by its name."""
        return cls(library, method_of(method), options)

    def asking(self, **options: Any) -> "Job":
        """The same but for these options."""
        return replace(self, options={**self.options, **options})

    def spelt_out(self, data: Snapshots) -> "Job":
        """With a named model in place of its name. Collective."""
        with together(shared_ranks([data])):
            return replace(self, options=spelt_out(self.options, data, self.library))

    def problem(self, experiments: Sequence[Snapshots]) -> Problem:
        """The checked request. Collective."""
        return self.view(experiments).problem if self.is_partial else self._checked(experiments)[0]

    @property
    def is_partial(self) -> bool:
        """Whether the data does not show every field."""
        return self.is_driven or bool(self.options.get("hidden") or self.options.get("observe"))

    def view(self, experiments: Sequence[Snapshots]) -> "PartialView":
        """The checked request, where that is so. Collective."""
        from vsi_fenicsx.hidden.partial_view import PartialView

        with together(shared_ranks(experiments)):
            require_one_scale(experiments)
            request = make_request(experiments[0].names, **self.options)
            library = load_library("patterns" if self.library is None else self.library)
        view = PartialView.of(experiments, library, request, self.options.get("region"))
        return view.with_parameters(request.prior)

    def _checked(self, experiments: Sequence[Snapshots]) -> tuple[Problem, Request]:
        for each in experiments:
            _ = each.box  # collective the first time, so not among the checks below
        with together(shared_ranks(experiments)):
            require_one_scale(experiments)
            request = make_request(experiments[0].names, **self.options)
            library = load_library("patterns" if self.library is None else self.library)
            region, smooth = self.options.get("region"), isinstance(self.method, PaperMethod)
            problem = make_problem(experiments, library, request, region, smooth)
        return screened(problem), request

    @within_memory("Identification")
    def first(self, experiments: Sequence[Snapshots], until: float = inf) -> Fit:
        """Fit, short of refining. Collective.

        Args:
            until: With a few sensors, the first experiment's later readings are not fitted.
        """
        if self.is_partial:
            return self._with_hidden_fields(experiments)
        method, (problem, request) = self.method, self._checked(experiments)
        require_varying_fields(problem)
        is_open = self.library is None and request.terms is None
        couples = couples_of(problem) if request.refine and isinstance(method, WideMethod) else []
        if couples and is_open:
            return self.asking(terms=diffusion_terms(problem.fields)).first(experiments)
        if couples and request.terms is not None:
            from vsi_fenicsx.refinement.couple_fit import fit_couples

            fit = Fit(fit_couples(problem, couples), problem)
        elif isinstance(method, PaperMethod):
            fit = _by_the_paper(problem, method)
        else:
            widening = Widening(problem, request) if is_open else None
            if has_few_sensors(problem, method):
                fit = _from_sensors(problem, method, widening, until)
            else:
                fit = _weak_form(problem, method, widening)
        return replace(fit, result=self._recorded(fit, request))

    def _with_hidden_fields(self, experiments: Sequence[Snapshots]) -> Fit:
        from vsi_fenicsx.hidden.hidden_fit import fit_hidden

        if not isinstance(self.method, WideMethod):
            raise InputError("The published method knows no hidden fields. Use the default.")
        view = self.view(experiments)
        fit = Fit(fit_hidden(view, self.method), view.problem)
        request = make_request(experiments[0].names, **self.options)
        return replace(fit, result=self._recorded(fit, request))

    def _recorded(self, fit: Fit, request: Request) -> Result:
        """With what it takes to repeat the fit."""
        result, problem = fit.result, fit.problem
        names = ("vsi_fenicsx", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy", "scipy")
        versions = {name: import_module(name).__version__ for name in names}
        candidates = len(problem.terms) - len(problem.reserve)
        asked = json_value({**self.options, "prior": request.prior, "candidates": candidates})
        settled = {"method_options": json_value(self.method), "time_order": problem.time_order}
        return replace(
            result,
            fields=problem.fields,
            libraries=problem.library.names,
            settings={**result.settings, "request": asked},
            versions={"python": platform.python_version(), **versions},
            request=replace(request, **settled),
            geometry=request.geometry,
        )


def method_of(method: str | Method) -> Method:
    """A method's settings, from its name."""
    if isinstance(method, WideMethod | PaperMethod):
        return method
    require_choice("method", method, tuple(METHODS))
    return METHODS[method]()


def repeating(result: Result, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `identify` that gave a result, but for those that are `given`."""
    options, given = dict(vars(result.request or Request())), dict(given)
    for name in set(options.pop("lost")) - set(given):
        raise InputError(f"A result cannot keep a {name} that is a function. Give {name}= again.")
    settings = dict(options.pop("method_options"))
    if "measurement" in settings:
        settings["measurement"] = Measurement(**settings["measurement"])
    if {"boundary", "boundaries"} & set(given):
        given["boundary"] = either(given.get("boundary"), given.pop("boundaries", None))
    installed = [name for name in result.libraries if name in installed_names()]
    typed = [name for name in result.libraries if is_text(name)]
    options["library"] = [*installed, *map(text_library, typed)] or "patterns"
    options["method"] = METHODS.get(result.method, WideMethod)(**settings)
    return options | given | {"method": method_of(given.get("method", options["method"]))}


def _by_the_paper(problem: Problem, method: PaperMethod) -> Fit:
    from vsi_fenicsx.discovery.paper import identify_paper

    if problem.has_unknowns or problem.equalities:
        raise InputError("The published method takes no unknowns or equalities. Use the default.")
    experiments = problem.experiments
    samples = max(prod(map(len, each.axes)) for each in experiments) / problem.comm.size
    with together(problem.comm):
        check_memory(_PAPER_BYTES * samples * (experiments[0].dim > 1), "The published method")
    return Fit(*identify_paper(problem, method))


def _weak_form(problem: Problem, method: WideMethod, widening: Widening | None) -> Fit:
    found = identify_jointly(widening.first if widening else problem, method, widening)
    found = with_hidden_part_test(with_free_function_test(found), problem)
    return Fit(with_couple_warning(found.result, problem), found.problem, found)


def _from_sensors(
    problem: Problem, method: WideMethod, widening: Widening | None, until: float
) -> Fit:
    """By the trajectory, or else by the weak form, with the reason."""
    from vsi_fenicsx.refinement.sensor_fit import fit_sensors

    reason = "A setting of the weak form was given."
    if not asks_for_weak_form(method):
        try:
            offered = runnable((widening and widening.wider("transport", 1)) or problem)
            return Fit(fit_sensors(offered, method, until), offered)
        except ComputationError as error:
            reason = f"No trajectory could be fitted to the sensors. {error}"
    fit = _weak_form(problem, method, widening)
    return replace(fit, result=with_sensor_warning(fit.result, reason))
