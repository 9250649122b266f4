"""The figure of one case."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import polars as pl

from sweep.analysis.drawing import COLOURS, SMALL, add_legend, literal, new_figure, panels
from sweep.models.base import Batch, BatchModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LINES = 6  # with more tanks, a band shows their range and one line the tank with most slack
MOST_PANELS = 18
TITLES = {"concentration": "{}", "influent": "{} in the influent", "rate": "rate of {}", "slack": "slack of {}"}
KINETICS: dict[str, Any] = {"linestyle": (0, (2, 2)), "linewidth": 1}


def plot_case(
    row: Mapping[str, Any], trajectory: pl.DataFrame, model: BatchModel | None = None, batch: Batch | None = None
) -> "Figure | None":
    """The model's own figure if it draws one, else every quantity of the trajectory."""
    if model is not None:
        try:
            model.plot(batch, row, trajectory, figure := new_figure())
            if figure.axes:
                figure.draw_without_rendering()  # faults in its labels show only now
                return figure
        except Exception as error:  # a user's code, and the case is solved all the same
            warnings.warn(f"the model's plot failed ({type(error).__name__}: {error}).", stacklevel=1)
    return None if trajectory.is_empty() else _generic(row, trajectory)


def _series(trajectory: pl.DataFrame) -> dict[tuple[str, str], pl.DataFrame]:
    """By quantity and name. Rates carry their `kinetics`, and are followed by their slack."""
    parts = trajectory.sort("tank", "time", "period", "stage").partition_by("quantity", "name", as_dict=True)
    has_stages = any(quantity == "concentration" for quantity, _ in parts)
    series = {}
    for quantity, name in trajectory.select("quantity", "name").unique(maintain_order=True).rows():
        part = parts[quantity, name]
        if quantity == "rate" and (true := parts.get(("kinetics", name))) is not None:
            series["rate", name] = part.with_columns(kinetics=true["value"])
            series["slack", name] = part.with_columns(value=true["value"] - part["value"])
        elif quantity != "kinetics" and not (quantity == "state" and has_stages):
            series[quantity, name] = part
    return series


def _generic(row: Mapping[str, Any], trajectory: pl.DataFrame) -> "Figure":
    series, figure = list(_series(trajectory).items()), new_figure()
    shown, is_steady = series[:MOST_PANELS], trajectory["time"].null_count() == len(trajectory)
    grid = panels(figure, len(shown), 2 if len(shown) <= 6 else 3, 1.75 if len(shown) > 2 else 2.8)
    for axes, ((quantity, name), part) in zip(grid, shown, strict=True):
        axes.set_title(TITLES.get(quantity, "{}").format(literal(name, 24)), fontsize=SMALL + 1)
        axes.set_xlabel("tank" if is_steady else "time")
        if is_steady:
            _by_tank(axes, part)
        else:
            _over_time(axes, part, row.get("worst_tank") or 1)
        if quantity == "slack":  # on the scale of its rate, so that noise looks like nothing
            rates = dict(series)["rate", name]["kinetics"].abs().to_numpy().max()
            axes.set_ylim(min(axes.get_ylim()[0], -1e-4 * rates), max(axes.get_ylim()[1], 1e-3 * rates))
    if len(series) > len(shown):
        figure.supxlabel(f"The first {len(shown)} of {len(series)} quantities", fontsize=SMALL)
    add_legend(figure, grid)
    return figure


def _by_tank(axes: "Axes", part: pl.DataFrame) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.bar(part["tank"], part["value"], color=COLOURS[5])
    if "kinetics" in part.columns:
        size = min(6, max(1, 150 / len(part)))
        axes.plot(part["tank"], part["kinetics"], "ko", markersize=size, label="true kinetics")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _over_time(axes: "Axes", part: pl.DataFrame, worst_tank: int) -> None:
    tanks = part.partition_by("tank")
    if len(tanks) > MOST_LINES:
        value = pl.col("value")
        band = part.group_by("time").agg(low=value.min(), high=value.max()).sort("time")
        label = f"range of {len(tanks)} tanks"
        axes.fill_between(band["time"], band["low"], band["high"], color="#CCCCCC", label=label)
        tanks = [own for own in tanks if own["tank"][0] == worst_tank]
    for colour, own in zip(COLOURS, tanks, strict=False):
        label, marker = f"tank {own['tank'][0]}" if own["tank"][0] else "", "." if len(own) <= 30 else ""
        axes.plot(own["time"], own["value"], color=colour, linewidth=1.2, marker=marker, label=label)
        if "kinetics" in own.columns:
            axes.plot(own["time"], own["kinetics"], color=colour, **KINETICS)
    if "kinetics" in part.columns:
        axes.plot([], [], color="black", label="true kinetics", **KINETICS)
