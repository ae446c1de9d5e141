"""What `compare` returns, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.typed_json import checked_json, decoded, json_value
from vsi_fenicsx.model.diagnostics import Diagnostic
from vsi_fenicsx.model.result import ResidualMap, Result, rendered
from vsi_fenicsx.model.result_file import read_json, result_document, result_from, write_json

FORMAT_VERSION = 1


@dataclass(frozen=True)
class RankedModel:
    """One of the rivals. A lower `score` is better, and `weight` is its share of the odds."""

    name: str
    score: float
    weight: float
    result: Result


@dataclass(frozen=True)
class Divergence:
    """Where and when the forecasts of the two best models differ most.

    Attributes:
        size: The difference there.
        noise: The standard deviation of the field's noise, where it is known.
        last_time: That of the data. A forecast between closed boundaries goes on past it.
        sizes: The largest difference at each of `times`.
        profile: The size of the difference at `time`.
        labels: Those of the experiment that was forecast.
    """

    field: str
    time: float
    place: tuple[float, ...]
    size: float
    noise: float | None
    last_time: float
    times: tuple[float, ...]
    sizes: tuple[float, ...]
    profile: ResidualMap
    labels: Mapping[str, Any]


@dataclass(frozen=True)
class Comparison:
    """Rival models of the same data.

    Attributes:
        models: The best first.
        unranked: By name, why a model could not be ranked.
        diagnostics: Reasons not to trust the ranking. Each model's result has its own too.
        notes: How the models were compared.
    """

    models: tuple[RankedModel, ...] = ()
    unranked: Mapping[str, str] = field(default_factory=dict)
    divergence: Divergence | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The diagnostics' sentences."""
        return tuple(each.message for each in self.diagnostics)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the rows of each model's own, its name, score and weight."""
        import pandas

        from vsi_fenicsx.model.tabulation import comparison_records

        return pandas.DataFrame(comparison_records(self))

    def save(self, path: PathLike) -> None:
        """Write the comparison file. Collective."""
        on_root(lambda: write_json(path, _document(self)))

    def __str__(self) -> str:
        return rendered(self, "comparison")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def load_comparison(path: PathLike) -> Comparison:
    """Read a comparison file. Rank-local."""
    return read_json(path, _comparison, "comparison", "vsi compare DATA --json FILE")


def _document(comparison: Comparison) -> dict[str, Any]:
    models = [
        {"name": each.name, "score": each.score, "weight": each.weight}
        | result_document(each.result)
        for each in comparison.models
    ]
    rest = json_value(replace(comparison, models=())) | {"warnings": [*comparison.warnings]}
    return {"comparison_version": FORMAT_VERSION, **rest, "models": models}


def _comparison(document: Any, path: PathLike) -> Comparison:
    version = checked_json(dict, document, "its content").get("comparison_version")
    if type(version) is not int or version < 1:
        raise ValueError(f'it needs "comparison_version": {FORMAT_VERSION}')
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Install a newer vsi_fenicsx.")
    models = []
    for i, entry in enumerate(checked_json(list, document.get("models"), "models")):
        own = dict(checked_json(dict, entry, f"models[{i}]"))
        name = decoded(str, own.pop("name", None), f"models[{i}].name")
        numbers = [
            decoded(float, own.pop(key, None), f"models[{i}].{key}") for key in ("score", "weight")
        ]
        models.append(RankedModel(name, numbers[0], numbers[1], result_from(own, path)))
    if not models:
        raise ValueError("it has no models")
    return replace(decoded(Comparison, document | {"models": []}, ""), models=tuple(models))
