"""From a block of cases to batches: group them by shape, compute their values, and set aside the invalid."""

from collections.abc import Iterator

import numpy as np

from sweep.errors import SettingError
from sweep.models.base import Accepted, Rejected
from sweep.models.network.batch import Batch
from sweep.models.network.plant.plant import Plant
from sweep.models.network.plant.topologies import pipes_of
from sweep.models.network.reading.chemistry import read_reaction, read_species
from sweep.models.network.reading.objective import has_zero_objective, read_constraints, read_objective
from sweep.models.network.reading.premises import fit_to_formulation
from sweep.models.network.reading.schema import NetworkSettings
from sweep.models.network.reading.scope import TankScope
from sweep.models.network.reading.shape import Shape, read_mesh, shape_rows, stage_count
from sweep.models.network.reading.water import read_design, read_inflow_and_outflow, read_pipes, require_way_out
from sweep.study.scope import Faults

POINTS_AT_ONCE = 2_000_000  # bounds the size of any array computed here
ZERO_OBJECTIVE = SettingError(
    "objective",
    "is zero whatever the plant does, in some or all cases. Check its weights, and the flows that they multiply.",
)


def read_cases(settings: NetworkSettings, numbers: dict[str, np.ndarray], count: int) -> Iterator[Accepted | Rejected]:
    scope = TankScope(settings.parameters, numbers, Faults(count), species=settings.species)
    try:
        scope.check_parameter_names()
        rows = shape_rows(settings, scope, count)
    except SettingError as error:
        scope.faults.reject_all(error)
    yield from _rejected(np.arange(count), scope.faults)
    valid = np.flatnonzero(scope.faults.valid)
    if not len(valid):
        return
    groups = [valid]
    if len(rows) > 1:
        ordered = valid[np.lexsort(rows[valid].T)]
        groups = np.split(ordered, 1 + np.flatnonzero(np.diff(rows[ordered], axis=0).any(axis=1)))
    for group in groups:
        shape = Shape.of(rows[group[0] if len(rows) > 1 else 0])
        at_once = max(1, POINTS_AT_ONCE // _points(settings, shape))
        for cases in np.split(group, range(at_once, len(group), at_once)):
            faults = Faults(len(cases))
            own_numbers = {key: values[cases] for key, values in numbers.items()}
            scope = TankScope(settings.parameters, own_numbers, faults, species=settings.species)
            try:
                batch = _read_batch(settings, shape, scope, len(cases))
            except SettingError as error:
                faults.reject_all(error)
            yield from _rejected(cases, faults)
            if faults.valid.any():
                batch = batch if faults.valid.all() else batch.take(np.flatnonzero(faults.valid))
                yield Accepted(
                    cases[faults.valid], batch, [ZERO_OBJECTIVE] if has_zero_objective(batch.plant).any() else []
                )


def _points(settings: NetworkSettings, shape: Shape) -> int:
    """The most entries that one case has in any array, whose last axis holds the tanks or the pipes."""
    network, design = settings.network, settings.design
    pipes = len(shape.pipe_ends)  # each listed candidate is offered in both directions
    if network.topology:
        pipes += len(pipes_of(network.topology, shape.tanks, shape.seed))
    if design and isinstance(design.candidates, str):
        pipes += 2 * len(pipes_of(design.candidates, shape.tanks, shape.seed))
    return shape.periods * stage_count(settings) * max(shape.tanks, pipes)


def _rejected(cases: np.ndarray, faults: Faults) -> Iterator[Rejected]:
    if not faults.valid.all():
        yield Rejected(cases[~faults.valid], faults.errors[~faults.valid])


def _read_batch(settings: NetworkSettings, shape: Shape, scope: TankScope, count: int) -> Batch:
    if not settings.reactions:
        raise SettingError("reactions", "there is none. Add a table like [reactions.growth].")
    scopes, mesh = read_mesh(settings, shape, scope)
    pipes, design = read_pipes(settings, shape, scopes), read_design(settings, shape, scopes)
    volume = scopes.tank.positive(settings.network.volume, "network.volume")
    inflow, outflow = read_inflow_and_outflow(settings, pipes, scopes.stage)
    species, fixed = {}, {}
    for name, given in sorted(settings.species.items()):
        if given.fixed is None:
            species[name] = read_species(name, given, scopes, mesh.has_start)
        else:
            fixed[name] = scopes.stage.nonnegative(given.fixed, f"species.{name}.fixed")
    reactions = {name: read_reaction(name, settings, fixed, scopes) for name in sorted(settings.reactions)}
    objective, constraints = read_objective(settings, scopes), read_constraints(settings, scopes)
    plant = Plant(
        count,
        shape.tanks,
        mesh,
        volume,
        inflow,
        outflow,
        pipes,
        species,
        fixed,
        reactions,
        objective,
        constraints,
        design,
    )
    if not settings.time:
        require_way_out(settings, plant, scopes.stage)
    tolerance = scopes.case.positive(settings.exactness.tolerance, "exactness.tolerance")
    plant = fit_to_formulation(plant, settings.is_nonlinear, scope.faults)
    return Batch(
        plant,
        settings.formulation or "relaxation",
        tolerance,
        settings.exactness.effort,
        settings.exactness.global_seconds,
        settings.solver,
        settings.output,
    )
