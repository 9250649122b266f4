"""The rows of the relaxation: choose the pipes, find the optimum, judge it, and describe it."""

from functools import partial
from typing import Any

import numpy as np

from sweep.conic.choice import Choice
from sweep.conic.dispatch import Answers
from sweep.models.network.batch import Batch
from sweep.models.network.exactness.evidence import Effort, Evidence
from sweep.models.network.exactness.rivals import examine_rivals
from sweep.models.network.exactness.slack import Slack, is_exact
from sweep.models.network.exactness.theory import theory_columns
from sweep.models.network.exactness.verdict import Verdicts
from sweep.models.network.plant.fields import take_cases
from sweep.models.network.plant.plant import Plant
from sweep.models.network.plant.scales import estimate_scales
from sweep.models.network.plant.spread import likely_cause
from sweep.models.network.plant.trajectory import Trajectory
from sweep.models.network.relaxation.design import MIP_ALLOWANCE, ChosenPipes, choose_pipes_in_fitting_scales
from sweep.models.network.relaxation.optimum import Optimum, find_optima
from sweep.models.network.rows.describe import EVERY_CASE, Rows, in_portions
from sweep.models.network.rows.receding import close_the_loop
from sweep.models.network.rows.trajectories import quantities_of, with_prefix

RESIDUALS = ("primal_residual", "dual_residual", "duality_gap")


def add_relaxed_rows(batch: Batch, choice: Choice, rows: Rows) -> None:
    plant, columns = batch.plant, rows.columns
    chosen = choose_pipes_in_fitting_scales(plant, choice) if plant.design else None
    columns["true_status"][:] = "unknown"
    if chosen:
        columns.put(EVERY_CASE, _solver_columns(chosen.answers))
        if chosen.plant is None:
            columns["true_status"][columns["status"] == "infeasible"] = "infeasible"
            return
        plant = chosen.plant

    for optimum in find_optima(plant, estimate_scales(plant), choice, partial(is_exact, tolerances=batch.tolerance)):
        cases, is_found = optimum.cases, optimum.is_found
        columns.put(
            cases, {"objective": optimum.objective, **dict(zip(RESIDUALS, optimum.answers.residuals.T, strict=True))}
        )
        if chosen:
            _record_design(chosen, optimum, choice, rows)
        else:
            columns.put(cases, _solver_columns(optimum.answers))
        columns["true_status"][cases[columns["status"][cases] == "infeasible"]] = "infeasible"
        solution = optimum.plant, optimum.scales, optimum.trajectory
        for own, part, scales, trajectory in in_portions(*solution):
            columns.put(cases[own], theory_columns(part, scales, trajectory, is_found[own]))
        rows.describe(cases, *solution, is_found)
        for found in optimum.where(is_found):
            _judge(found, chosen, batch, choice, rows)

    if plant.mesh.window and len(cases := np.flatnonzero(np.isfinite(columns["objective"]))):
        plant = (batch.plant if batch.plant.design and batch.plant.design.switching else plant).take(cases)
        loop = close_the_loop(plant, partial(_plan_window, choice=choice))
        rows.add_closed_loop(cases, plant, loop)
        gap = Slack.of(plant, estimate_scales(plant), loop.trajectory).gap
        columns["closed_loop_gap"][cases] = np.where(loop.is_finished, gap, np.nan)


def _judge(optimum: Optimum, chosen: ChosenPipes | None, batch: Batch, choice: Choice, rows: Rows) -> None:
    """For cases that all have an optimum."""
    plant, columns, cases = optimum.plant, rows.columns, optimum.cases
    slack = Slack.of(plant, optimum.scales, optimum.trajectory)
    columns.put(cases, slack.columns(plant, take_cases(batch.tolerance, cases), ~optimum.is_exact))
    has_answer = columns["status"][cases] == "optimal"  # a design may have run out of time
    for exact in optimum.where(has_answer & optimum.is_exact):
        columns.put(exact.cases, {"verdict": "exact", "true_status": "feasible"})
        rows.describe_true_plants(exact.cases, exact.plant, exact.scales, exact.trajectory, exact.is_found)
    if rows.wants_trajectory(cases).any():
        multipliers = optimum.program.growth_multipliers(optimum.answers.y)
        rows.add_trajectories(cases, plant, quantities_of(plant, optimum.trajectory) | {"multiplier": multipliers})
    for rest in optimum.where(has_answer & ~optimum.is_exact):
        verdicts = Verdicts.of(Evidence(rest, choice).gather(Effort(batch.effort, batch.global_seconds)))
        if chosen and verdicts.verdict[0] != "tight":
            verdicts = verdicts.over_all_designs(examine_rivals(batch.plant, chosen, rest.objective, choice))
        columns.put(rest.cases, {**verdicts.columns(), "effort": batch.effort})
        for own, case in enumerate(rest.cases):
            for remark in verdicts.remarks(own):
                columns.remark(case, remark)
        for own in np.flatnonzero(verdicts.refutes_bound).tolist():
            columns.put(rest.cases[own : own + 1], {"status": "inaccurate", "objective": np.nan, "verdict": None})
            columns.remark(rest.cases[own], likely_cause(rest.plant.take(np.array([own]))))
        search, has_plant = verdicts.search, np.isfinite(verdicts.search.objective)
        rows.describe_true_plants(rest.cases, search.plant, search.scales, search.trajectory, has_plant)
        rows.add_trajectories(rest.cases, search.plant, with_prefix("recovered", search.trajectory), has_plant)


def _plan_window(window: Plant, choice: Choice) -> tuple[np.ndarray, Trajectory]:
    status, planned = np.full(len(window), None, object), Trajectory.blank(window)
    if window.design:
        chosen = choose_pipes_in_fitting_scales(window, choice)
        if chosen.plant is None or chosen.answers.status[0] != "optimal":
            return chosen.answers.status, planned
        window = chosen.plant
    for optimum in find_optima(window, estimate_scales(window), choice):
        status[optimum.cases] = optimum.answers.status
        planned.put(optimum.cases, optimum.trajectory)
    return status, planned


def _solver_columns(answers: Answers) -> dict[str, Any]:
    return {
        "status": answers.status,
        "message": np.where(answers.message.astype(bool), answers.message, answers.substitution),
        "variables": answers.x.shape[1],
        "solver": answers.solver,
        "iterations": answers.iterations,
        "solve_seconds": answers.seconds,
    }


def _record_design(chosen: ChosenPipes, fixed: Optimum, choice: Choice, rows: Rows) -> None:
    """The solver's columns are the mixed-integer solve's. The objective is that of `fixed`, with the pipes given."""
    columns = rows.columns
    size = max(abs(fixed.objective[0]), chosen.scales.objective_floor.item())
    gap = (chosen.bound - fixed.objective[0]) * (1 if fixed.plant.objective.maximise else -1) / size
    columns.put(EVERY_CASE, {"pipes": chosen.names, "mip_bound": chosen.bound, "mip_gap": np.maximum(gap, 0)})
    columns["solve_seconds"] += fixed.answers.seconds
    columns.remark(0, fixed.answers.message[0])
    if columns["status"][0] != "optimal":
        return
    if not fixed.is_found[0]:
        columns["status"][0] = "inaccurate"
        columns.remark(0, f"with the chosen pipes fixed, the case is {fixed.answers.status[0]}")
    elif abs(gap) > choice.mip_gap + MIP_ALLOWANCE:
        columns["status"][0] = "inaccurate"
        columns.remark(0, f"with the chosen pipes fixed, the objective is {gap:.1e} away from the bound")
        columns.remark(0, likely_cause(fixed.plant))
