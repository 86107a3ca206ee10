"""Each loss of a vector of entries x at their predictions y: its value, and two derivatives in y.

A kernel is compiled for the class of its `loss` argument. No prediction is taken to be nearer than
`floor` to a bound, so every term is finite.
"""

from typing import Any, NamedTuple

from bssmf_kernels.runtime.compiler import by_class, inlined
from bssmf_kernels.runtime.logarithm import log
from bssmf_kernels.runtime.simd import fma, maximum, minimum

_TINY = 1e-37


class Binomial(NamedTuple):
    """x log(x / y) + (1 - x) log((1 - x) / (1 - y)), for x and y in [0, 1]."""

    floor: float


class Poisson(NamedTuple):
    """x log(x / y) - x + linear · y. At `linear` 0 a zero has no terms: the caller adds Σ y."""

    floor: float
    linear: float = 1.0


@inlined
def _binomial_value(loss: Binomial, x: Any, y: Any) -> Any:
    x, y = minimum(maximum(x, 0.0), 1.0), minimum(maximum(y, loss.floor), 1.0 - loss.floor)
    rest = 1.0 - x
    return fma(x, log(maximum(x / y, _TINY)), rest * log(maximum(rest / (1.0 - y), _TINY)))


@inlined
def _binomial_derivatives(loss: Binomial, x: Any, y: Any) -> tuple[Any, Any]:
    x, y = minimum(maximum(x, 0.0), 1.0), minimum(maximum(y, loss.floor), 1.0 - loss.floor)
    inverse = 1.0 / (y * (1.0 - y))
    slope = (y - x) * inverse
    return slope, fma(slope, slope, x * (1.0 - x) * inverse * inverse)


@inlined
def _poisson_value(loss: Poisson, x: Any, y: Any) -> Any:
    x, y = maximum(x, 0.0), maximum(y, loss.floor)
    return fma(x, log(maximum(x / y, _TINY)), y * loss.linear - x)


@inlined
def _poisson_derivatives(loss: Poisson, x: Any, y: Any) -> tuple[Any, Any]:
    inverse = 1.0 / maximum(y, loss.floor)
    ratio = maximum(x, 0.0) * inverse
    return loss.linear - ratio, ratio * inverse


value = by_class(0, {Binomial: _binomial_value, Poisson: _poisson_value})
derivatives = by_class(0, {Binomial: _binomial_derivatives, Poisson: _poisson_derivatives})
