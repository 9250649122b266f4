"""A user's choice of solver, and the order in which solvers are then tried."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.conic.solvers import DIRECT, MOSEK_LICENCE_HELP, mosek_is_licensed, through_cvxpy
from sweep.conic.solvers.base import Request
from sweep.errors import SettingError, suggest

AUTO = "auto"
# A solver's own measure of error can be laxer than the check's, so it gets a second try at this share of it.
STRICTER = 1e-3


@dataclass(frozen=True)
class Choice:
    name: str = AUTO
    tolerance: float = 1e-8
    time_limit: float = np.inf
    mip_gap: float = 1e-6
    options: Mapping[str, Any] = field(default_factory=dict)
    peers: int = 1  # how many programs of this pattern are to be solved in all
    threads: int = 1
    is_wide: bool = False  # the factor has large dense blocks, whose columns fill the lanes even for a lone case

    @staticmethod
    def of(name: str, **rest: Any) -> "Choice":
        return Choice(name.lower(), **rest)

    def request(self, solver: str, tolerance: float) -> Request:
        """A table in `options` belongs to the solver that it is named after, and the rest to the chosen one."""
        loose = {key: value for key, value in self.options.items() if not isinstance(value, dict)}
        options = (loose if solver == self.name else {}) | self.options.get(solver, {})
        is_shared = solver == "batch" and self.peers > 1  # a slow case must not stop those beside it
        return Request(tolerance, np.inf if is_shared else self.time_limit, options, self.mip_gap, self.threads)

    def attempts(self) -> Iterator[tuple[str, Request]]:
        """For continuous programs. It is lazy, so that MOSEK is asked for a licence only as a last resort."""
        first = self.name
        if first in (AUTO, "scip"):  # SCIP has no multipliers to check
            first = "batch" if self.peers > 1 or self.is_wide else "qoco"
        strict = max(self.tolerance * STRICTER, 1e-14)
        order = [(first, self.tolerance), ("clarabel", self.tolerance), ("clarabel", strict), ("qoco", strict)]
        if first == "qoco":
            order.insert(2, order.pop())
        for name, tolerance in dict.fromkeys([*order, ("batch", self.tolerance)]):
            yield name, self.request(name, tolerance)
        if self.name == AUTO and mosek_is_licensed():
            yield "mosek", self.request("mosek", self.tolerance)

    def mixed_integer_attempts(self) -> Iterator[tuple[str, Request]]:
        names = [self.name] if through_cvxpy().get(self.name) else []
        names += ["mosek"] if self.name == AUTO and mosek_is_licensed() else []
        for name in dict.fromkeys([*names, "scip"]):
            yield name, self.request(name, self.tolerance)

    def check(self) -> None:
        """Raise a SettingError unless the choice can be used on this machine."""
        tables = [key for key, value in self.options.items() if isinstance(value, dict)]
        for key, name in [("solver.name", self.name), *((f"solver.options.{name}", name) for name in tables)]:
            if name not in (AUTO, *DIRECT) and name not in through_cvxpy():
                choices = [AUTO, *DIRECT, *through_cvxpy()]
                raise SettingError(key, f"'{name}' is not an installed conic solver. {suggest(name, choices)}")
        if self.name == "mosek" and not mosek_is_licensed():
            raise SettingError("solver.name", MOSEK_LICENCE_HELP)
        if self.name == AUTO and len(tables) < len(self.options):
            raise SettingError("solver.options", "auto has none. Name the solver, as in [solver.options.clarabel].")
        for name in dict.fromkeys([*tables, self.name]):
            if name != AUTO and self.request(name, self.tolerance).options:
                from sweep.conic.trial import try_options

                try_options(name, self.request(name, self.tolerance))
