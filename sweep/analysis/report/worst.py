"""Single cases worth a look, with their trajectories."""

import os
import shlex
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from sweep.analysis.case_plot import plot_case
from sweep.analysis.outcomes import INEXACT_KINDS, detailed_outcome, is_inexact_with
from sweep.analysis.report.parts import Picture, Section, Table, describe
from sweep.analysis.report.scales import varying
from sweep.analysis.rows import MARK, Rows
from sweep.engine import single
from sweep.errors import InputError
from sweep.store.reader import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN = 3
CHEAP_SECONDS = 3
CHEAP_VARIABLES = 50_000
MEASURES = (
    *("verdict", "proof", "objective", "recovered_objective", "gap", "loss_min", "optimality_gap"),
    *("worst_tank", "worst_time", "message"),
)


def command(results: Results, verb: str, *options: str) -> str:
    path = results.folder.path
    return shlex.join(["sweep", verb, os.path.abspath(path) if isinstance(path, Path) else str(path), *options])


def _chosen(rows: Rows) -> tuple[str, str, list[dict[str, Any]]]:
    solved = rows.frame.filter(status="optimal")
    if not rows.has_verdicts:
        ends = [solved.top_k(1, by=["objective", "case_id"], reverse=is_low) for is_low in (True, False)]
        found = pl.concat(ends).unique("case_id", maintain_order=True).collect().to_dicts()
        return "Extreme cases", "The cases with the lowest and the highest objective.", found
    judged = solved.drop_nulls("verdict").with_columns(detailed_outcome(rows))
    kinds = [is_inexact_with(rows, own) for own in INEXACT_KINDS]
    inexact = [_largest(judged.filter(kind), "optimality_gap", "gap") for kind in kinds]
    in_turn = [row for tier in zip_longest(*inexact) for row in tier if row]
    if with_slack := in_turn + _largest(judged.filter(pl.col("verdict").is_in(["tight", "undecided"])), "gap"):
        text = (
            "The worst of each kind of inexact case comes first: by the optimality gap where a true plant is known, "
            "and else by the gap. Other cases with slack follow."
        )
        return "Worst cases", text, with_slack[:SHOWN]
    return "Worst cases", "No case has slack. This one has the largest gap.", _largest(judged, "gap")[:1]


def _largest(frame: pl.LazyFrame, *measures: str) -> list[dict[str, Any]]:
    ranks = [*measures, "case_id"]
    return frame.top_k(SHOWN, by=ranks).sort(ranks, descending=True, nulls_last=True).collect().to_dicts()


def _is_cheap(rows: Rows, row: dict[str, Any]) -> bool:
    """`solve_seconds` leaves out the global search for a true plant."""
    is_small = (row["solve_seconds"] or 0) <= CHEAP_SECONDS and (row.get("variables") or 0) <= CHEAP_VARIABLES
    return is_small and row.get(rows.result("effort") or "") != "global"


def _figure(results: Results, rows: Rows, row: dict[str, Any]) -> tuple["Figure | None", str]:
    """With a caption, or else with the reason that there is no figure."""
    trajectory = pl.DataFrame()
    if (stored := results.trajectories()) is not None:
        trajectory = stored.filter(case_id=row["case_id"], run=row["run"]).collect()
    caption = "The stored solution."
    if any(run.sources for run in results.runs):  # rebuilding the study would run the user's code
        figure = plot_case(row, trajectory)
        return figure, caption if figure else "No trajectory is stored."
    if trajectory.is_empty() and not _is_cheap(rows, row):
        return None, "No trajectory is stored, and the case is too costly to solve for a report."
    try:
        study, block = single.find_in_results(results, row["case_id"])
        if trajectory.is_empty():
            row, trajectory = single.solve_case(study, block, lambda _: None)
            caption = "Solved again for this report."
            if row["status"] != "optimal":
                return None, f"No trajectory is stored, and solving again ended as {row['status']}."
        else:
            row = results.cases(all_studies=True).filter(case_id=row["case_id"]).collect().row(0, named=True)
        figure = plot_case(row, trajectory, study.model, single.batch_of(study, block))
    except InputError as error:
        figure = plot_case(row, trajectory)
        return figure, caption if figure else f"It cannot be solved again here: {error}"
    return figure, caption if figure else "The case has no trajectory."


def worst_cases(results: Results, rows: Rows) -> Section | None:
    title, text, chosen = _chosen(rows)
    section = Section(title, text=text)
    own = [key for key in rows.schema if key.startswith(MARK) and key not in rows.settings]
    keys = [*filter(None, map(rows.result, MEASURES)), *own]
    for row in chosen:
        case_id = row["case_id"]
        measures = pl.DataFrame([{key: row[key] for key in keys if row[key] is not None}])
        title = describe(row, varying(rows)) or case_id
        child = Section(
            f"{row['outcome'].capitalize()}: {title}" if rows.has_verdicts else title,
            command=command(results, "solve", "--case", case_id),
            tables=[Table.of(measures, "")],
        )
        figure, caption = _figure(results, rows, row)
        if figure:
            child.pictures.append(Picture(f"case-{case_id}", figure, caption))
        else:
            child.text = caption
        section.children.append(child)
    return section if chosen else None
