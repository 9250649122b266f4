"""Arrays of affine expressions, for a whole batch of programs at once."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sweep.conic.program import Floats, Indices

CONSTANT = -1  # the column of a constant term

Coefficient = float | Floats


common_shape = lru_cache(maxsize=1024)(np.broadcast_shapes)  # cached: each batch calls it many times


def select(array: Any, index: Indices | slice, axis: int) -> Any:
    """Index along an axis counted from the end. An array that lacks the axis, or has length 1 there, is unchanged."""
    if np.ndim(array) < -axis or array.shape[axis] == 1:
        return array
    return array[(..., index) + (slice(None),) * (-axis - 1)]


@dataclass(frozen=True)
class Affine:
    """A sum of terms `coefficient * x[columns]`.

    The columns fix the shape and are the same for the whole batch. A coefficient broadcasts to that shape,
    with the batch as an extra first axis.
    """

    terms: tuple[tuple[Coefficient, Indices], ...]

    __array_ufunc__ = None  # makes `array * affine` call our operators

    @staticmethod
    def constant(value: Coefficient, shape: tuple[int, ...]) -> "Affine":
        return Affine(((value, np.full(shape, CONSTANT, np.int32)),))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return common_shape(*(columns.shape for _, columns in self.terms))

    @property
    def columns(self) -> Indices:
        """The variables' column numbers. The expression must have a single term."""
        ((_, columns),) = self.terms
        return columns

    def __add__(self, other: "Affine | Coefficient") -> "Affine":
        if not isinstance(other, Affine):
            other = Affine.constant(other, self.shape)
        return Affine(self.terms + other.terms)

    __radd__ = __add__

    def __mul__(self, factor: Coefficient) -> "Affine":
        return Affine(tuple((coefficient * factor, columns) for coefficient, columns in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Coefficient) -> "Affine":
        return self * (1 / divisor)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: "Affine | Coefficient") -> "Affine":
        return self + -other

    def __rsub__(self, other: Coefficient) -> "Affine":
        return -self + other

    def take(self, index: Indices | slice, axis: int) -> "Affine":
        """The entries at `index` along an axis counted from the end."""
        where = (..., index) + (slice(None),) * (-axis - 1)
        shape = self.shape
        return Affine(
            tuple(
                (select(coefficient, index, axis), (own if own.shape == shape else np.broadcast_to(own, shape))[where])
                for coefficient, own in self.terms
            )
        )

    def evaluate(self, x: Floats) -> Floats:
        """The values for a batch of points, one per row of `x`."""
        total = np.zeros((len(x), *self.shape))
        for coefficient, columns in self.terms:
            is_constant = columns == CONSTANT
            picked = x[:, columns]
            total += coefficient * (np.where(is_constant, 1.0, picked) if is_constant.any() else picked)
        return total
