"""A short formula that stays within a tabulated function's band."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit, xlogy

from vsi_fenicsx.core.arrays import Array, grid_points
from vsi_fenicsx.selection.triangular import least_squares

# A pointwise 95 % band misses the truth itself at some points.
_WITHIN = 0.9
_MOST_NUMBERS = {1: 4, 2: 6, 3: 4}


@dataclass(frozen=True)
class _Family:
    """Sums of `parts`, each with a coefficient. In their text, {0} and {1} are inner numbers.

    Attributes:
        columns: The parts' values, for the inner numbers.
        starts: Inner numbers to try first.
    """

    parts: Sequence[str]
    columns: Callable[..., Sequence[Array]]
    starts: Sequence[tuple[float, ...]] = ((),)

    @property
    def size(self) -> int:
        return len(self.parts) + len(self.starts[0])


def short_formula(
    of: Sequence[str], axes: Sequence[Array], values: Array, half_widths: Array, shares: Array
) -> str | None:
    """The formula with the fewest numbers that lies in the band for nine tenths of the data.

    Args:
        shares: Of the data at each point of the grid `axes`.
    """
    points, half_widths = grid_points(axes), half_widths + np.finfo(float).tiny ** 0.25
    families = [*_polynomials(of, points), *(_curves(of[0], axes[0]) if len(of) == 1 else ())]
    weights = np.sqrt(shares) / half_widths

    def fitted(family: _Family, inner: Sequence[float]) -> tuple[float, Array]:
        matrix = np.transpose(family.columns(*inner)) * weights[:, None]
        if not np.isfinite(matrix**2).all():
            return np.inf, np.zeros(len(family.parts))
        outer = least_squares(matrix, weights * values)
        return float(np.sum((matrix @ outer - weights * values) ** 2)), outer

    def written(family: _Family) -> Iterator[tuple[float, str]]:
        from scipy.optimize import minimize

        inner = np.array(min(family.starts, key=lambda start: fitted(family, start)[0]))
        if len(inner):
            unit, options = np.abs(family.starts).mean(axis=0) / 10 + np.abs(inner), {"xatol": 1e-7}
            search = minimize(
                lambda x: fitted(family, inner + unit * (x - 1))[0],
                np.ones(len(inner)),
                method="Nelder-Mead",
                options=options,
            )
            inner = inner + unit * (search.x - 1)
        for digits in range(4, 9):  # the formula must hold as it is printed
            rounded = [float(f"{number:.{digits}g}") for number in inner]
            loss, outer = fitted(family, rounded)
            outer = np.array([float(f"{number:.{digits}g}") for number in outer])
            if (
                shares @ (np.abs(outer @ family.columns(*rounded) - values) <= half_widths)
                >= _WITHIN
            ):
                yield loss, _text(family.parts, outer, rounded, digits)
                return

    with np.errstate(all="ignore"):
        for size in range(1, _MOST_NUMBERS[len(of)] + 1):
            if found := [each for f in families if f.size == size for each in written(f)]:
                return min(found)[1]
    return None


def _text(parts: Sequence[str], outer: Array, inner: Sequence[float], digits: int) -> str:
    numbers = [f"{number:.{digits}g}" for number in inner]
    pieces = [
        f"{c:.{digits}g}{part.format(*numbers)}" for c, part in zip(outer, parts, strict=True)
    ]
    return " + ".join(pieces).replace("+ -", "- ").replace("--", "+")


def _polynomials(of: Sequence[str], points: Array) -> Iterator[_Family]:
    """Of each degree, with and without the constant."""
    for degree, least in product(range(5), (0, 1)):
        powers = [
            p for p in product(range(degree + 1), repeat=len(of)) if least <= sum(p) <= degree
        ]
        powers.sort(key=lambda p: (sum(p), p[::-1]))
        parts = [
            "".join(f"*{x}" + f"^{n}" * (n > 1) for x, n in zip(of, p, strict=True) if n)
            for p in powers
        ]
        columns = [np.prod(points**p, axis=1) for p in powers]
        if powers:
            yield _Family(parts, lambda columns=columns: columns)


def _curves(x: str, at: Array) -> Iterator[_Family]:
    span, one, positive = np.ptp(at), np.ones_like(at), np.maximum(at, 0)
    rates = [(sign * rate / span,) for sign in (1, -1) for rate in (0.5, 1, 2, 4, 8, 16)]
    middles = np.linspace(at[0], at[-1], 9).tolist()
    shapes = [
        _Family([f"*exp({{0}}*{x})"], lambda k: [np.exp(k * at)], rates),
        _Family(
            [f"/(1+exp({{0}}*({x}-{{1}})))"],
            lambda k, m: [expit(-k * (at - m))],
            [(4 * k, m) for (k,) in rates for m in middles],
        ),
    ]
    # Noise may take the range a little below zero, where the field itself never goes.
    if at[0] > -0.05 * span:
        halves, exponents = (at[-1] * 2.0 ** np.arange(-5, 2)).tolist(), (0.5, 1.5, 2.5, 4.0, 8.0)
        least = np.maximum(at, np.finfo(float).eps * span)
        shapes += [
            _Family([f"*{x}^{{0}}"], lambda n: [least**n], [(n,) for n in (-2, -0.5, *exponents)]),
            _Family(
                [f"*{x}/({{0}}+{x})"], lambda k: [positive / (k + positive)], [(k,) for k in halves]
            ),
            _Family(
                [f"/(1+({{0}}/{x})^{{1}})"],
                lambda k, n: [1 / (1 + (k / least) ** n)],
                [(k, s * n) for k in halves for n in exponents for s in (1, -1)],
            ),
            _Family([f"*log({x})"], lambda: [np.log(least)]),
            _Family([f"*{x}*log({x})"], lambda: [xlogy(positive, positive)]),
            _Family([f"*{x}*log({x})", f"*{x}"], lambda: [xlogy(positive, positive), at]),
        ]
    if at[0] > 0 and at[-1] < 1:
        shapes += [_Family([f"*log({x}/(1-{x}))", f"*{x}"], lambda: [np.log(at / (1 - at)), at])]
    for shape in shapes:
        yield shape
        yield _Family([*shape.parts, ""], lambda *n, f=shape.columns: [*f(*n), one], shape.starts)
