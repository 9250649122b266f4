"""Turn a block's values into arrays with axes (case, period, stage, tank), and note the cases at fault.

An axis along which a value does not vary has length one.
"""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from unicodedata import normalize

import numpy as np

from sweep.errors import SettingError, suggest
from sweep.study.expressions import CONSTANTS, FUNCTIONS, REDUCTIONS, Expression
from sweep.study.values import Series, Swept

MAX_PARAMETER_DEPTH = 40
TIME_ROUNDING = 1e-3  # of a file's mean step: how far its rounded stamps may fall short of the horizon

FALLS_SHORT = 'Set extend = "hold" or "repeat", or time_scale if the units differ.'
BEGINS_LATE = "Count its times from 0, or write them as dates."  # to hold its first value would hide all the rest

UNAVAILABLE = {
    "n": "the number of tanks is not known yet here",
    "H": "the horizon needs a [time] table and cannot decide itself or the number of tanks",
    "i": "this value does not differ by tank",
    "t": "this value cannot vary in time, or the study has no [time] table",
}


class Faults:
    """The first fault of each case in a block."""

    def __init__(self, count: int) -> None:
        self.errors = np.full(count, None, object)
        self.valid = np.ones(count, bool)

    def require(self, holds: np.ndarray, key: str, problem: Callable[[Callable[[Any], Any]], str]) -> None:
        """`problem` words the fault. It gets a function that reads any array at the first place at fault."""
        if holds.all():
            return
        failing = ~holds.all(axis=(1, 2, 3))
        error = None
        for case in np.flatnonzero(failing & self.valid):
            if error is None or len(holds) > 1:
                own = holds[case if len(holds) > 1 else 0]
                error = SettingError(key, problem(_reader((case, *np.unravel_index(own.argmin(), own.shape)))))
            self.errors[case] = error
        self.valid &= ~failing

    def reject_all(self, error: SettingError) -> None:
        self.errors[self.valid] = error
        self.valid[:] = False


def _reader(place: tuple) -> Callable[[Any], Any]:
    def read(array: Any) -> Any:
        array = as_field(array)
        return array[tuple(at if size > 1 else 0 for at, size in zip(place, array.shape, strict=True))].item()

    return read


def as_field(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array.reshape((1,) * (4 - array.ndim) + array.shape)


@dataclass(frozen=True)
class Scope:
    """`names` holds whichever of n, H, i and t apply."""

    parameters: Mapping[str, Any]
    numbers: Mapping[str, np.ndarray]
    faults: Faults
    names: Mapping[str, Any] = field(default_factory=dict)
    _known: dict[str, np.ndarray] = field(default_factory=dict)
    _pending: tuple[str, ...] = ()  # the parameters being computed

    def with_names(self, **names: Any) -> "Scope":
        return replace(self, names={**self.names, **{k: as_field(v) for k, v in names.items()}}, _known={})

    def check_parameter_names(self) -> None:
        taken = {*UNAVAILABLE, *FUNCTIONS, *REDUCTIONS, "pi", "inf", "free"}
        for name in self.parameters:
            if name in taken or keyword.iskeyword(name) or not name.isidentifier():
                raise SettingError(f"parameters.{name}", "this name is taken or is not a plain word. Rename it.")

    def finite(self, value: Any, key: str) -> np.ndarray:
        return self._ranged(value, key, np.isfinite, "a finite number")

    def positive(self, value: Any, key: str) -> np.ndarray:
        return self._ranged(value, key, lambda x: (x > 0) & (x < np.inf), "a positive, finite number")

    def nonnegative(self, value: Any, key: str) -> np.ndarray:
        """Rounding below zero, as in 1 + sin(t), is forgiven."""

        def holds(x: np.ndarray) -> np.ndarray:
            return np.isfinite(x) & (x >= -1e-12 * np.abs(x).max(axis=(1, 2, 3), keepdims=True))

        return np.maximum(self._ranged(value, key, holds, "a finite number, 0 or more"), 0)

    def limit(self, value: Any, key: str) -> np.ndarray:
        return self._ranged(value, key, lambda x: x >= 0, "0 or more (inf for no limit)")

    def whole(self, value: Any, key: str, least: int, most: float) -> np.ndarray:
        def holds(x: np.ndarray) -> np.ndarray:
            return (np.abs(x - x.round()) <= 1e-9) & (x.round() >= least) & (x.round() <= most)

        return self._ranged(value, key, holds, f"a whole number from {least} to {most:,.0f}").round()

    def _ranged(self, value: Any, key: str, holds: Callable[..., np.ndarray], wanted: str) -> np.ndarray:
        numbers = self.evaluate(value, key)
        with np.errstate(invalid="ignore"):
            good = holds(numbers)
        if good.all():
            return numbers
        self.faults.require(good, key, lambda at: f"is {at(numbers):g}{self.where(numbers, at)}. Make it {wanted}.")
        return np.where(good, numbers, 1.0)  # keeps later arithmetic on the rejected cases quiet

    def where(self, numbers: np.ndarray, at: Callable[[Any], Any]) -> str:
        tank = f" in tank {at(self.names['i']):g}" if numbers.shape[3] > 1 else ""
        return tank + (f" at t = {at(self.names['t']):g}" if numbers.shape[1:3] != (1, 1) else "")

    def evaluate(self, value: Any, key: str) -> np.ndarray:
        match value:
            case Swept():
                return self.numbers[value.key].astype(float).reshape(-1, 1, 1, 1)
            case Expression():
                return as_field(value.evaluate(lambda name: self._look_up(name, key)))
            case Series():
                return self._interpolate(value, key)
            case tuple():
                return self._by_tank(value, key)
        return np.full((1, 1, 1, 1), value)

    def _look_up(self, name: str, key: str) -> Any:
        if name in self.names:
            return self.names[name]
        if name not in self.parameters:  # the parser respells some letters: a keyboard's micro sign becomes mu
            name = next((given for given in self.parameters if normalize("NFKC", given) == name), name)
        if name in self.parameters:
            if name in self._pending or len(self._pending) > MAX_PARAMETER_DEPTH:
                problem = f"depends on itself, or on a chain of over {MAX_PARAMETER_DEPTH} parameters. Break it."
                raise SettingError(f"parameters.{name}", problem)
            if name not in self._known:
                inner = replace(self, _pending=(*self._pending, name))
                self._known[name] = inner.evaluate(self.parameters[name], f"parameters.{name}")
            return self._known[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in UNAVAILABLE:
            raise SettingError(key, f"cannot use {name}: {UNAVAILABLE[name]}. Take it out of the expression.")
        close = suggest(name, [*self.parameters, *self.names, "pi", "free"])
        advice = close if close.startswith("Did") else "Define it under [parameters]."
        raise SettingError(key, f"'{name}' is not known here. {advice}")

    def _by_tank(self, values: tuple, key: str) -> np.ndarray:
        if "i" not in self.names:
            raise SettingError(key, "takes one value, not a list. To try several, move it to [axes].")
        tanks = int(self.names["n"].item())
        if len(values) != tanks:
            raise SettingError(key, f"has {len(values)} values for {tanks} tanks. Give one, or one per tank.")
        chosen = self.names["i"].ravel().astype(int).tolist()
        if all(isinstance(value, float) for value in values):
            return as_field([values[tank - 1] for tank in chosen])
        columns = [self.with_names(i=float(tank)).evaluate(values[tank - 1], key) for tank in chosen]
        return np.concatenate(np.broadcast_arrays(*columns), axis=3)

    def _interpolate(self, series: Series, key: str) -> np.ndarray:
        if "t" not in self.names:
            raise SettingError(key, f"cannot come from a file: {UNAVAILABLE['t']}. Give a number.")
        times, values = series.samples.times, series.samples.values
        constants = {name: value for name, value in self.names.items() if name in ("n", "H")}
        time_scale = replace(self, names=constants, _known={}).positive(series.time_scale, f"{key}.time_scale")
        wanted, horizon = self.names["t"] / time_scale, self.names["H"] / time_scale
        step = (times[-1] - times[0]) / max(len(times) - 1, 1)
        if series.extend is None:
            slack = TIME_ROUNDING * step + 1e-9 * abs(times[-1])
            self.faults.require(
                (times[0] <= slack) & (horizon <= times[-1] + slack),
                key,
                lambda at: (
                    f"{series.file} covers t = {at(times[0] * time_scale):g} to "
                    f"{at(times[-1] * time_scale):g}, but the study needs 0 to {at(self.names['H']):g}. "
                    + (BEGINS_LATE if at(times[0] >= horizon) else FALLS_SHORT)
                ),
            )
        elif series.extend == "repeat" and len(times) > 1:
            # A file whose last value is its first again is one closed cycle; any other needs one more step.
            if values[-1] != values[0]:
                times, values = np.append(times, times[-1] + step), np.append(values, values[0])
            wanted = times[0] + (wanted - times[0]) % (times[-1] - times[0])
        return np.interp(wanted, times, values) * self.finite(series.scale, f"{key}.scale")
