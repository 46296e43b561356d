"""Figures of the effects. The driver only ever gets summaries and a bounded sample of levels."""

import io
import warnings
from collections.abc import Sequence
from functools import reduce
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fastr_spark.errors import FaStRError
from fastr_spark.formula.terms import key_text
from fastr_spark.frames import files
from fastr_spark.model.arrays import Array
from fastr_spark.model.columns.inputs import TIME_KINDS
from fastr_spark.model.estimates import CODE
from fastr_spark.model.layout import Effect
from fastr_spark.reporting.curves import Z_95, Axis, Grid, coefficients
from fastr_spark.reporting.effects import Effects
from fastr_spark.reporting.level_names import id_text
from fastr_spark.reporting.level_rows import IN_RANGE
from fastr_spark.storage.fitted import Fitted
from fastr_spark.train.settings import unit_of

_MOST_CURVES = 200
_MOST_POINTS = 2000
_MOST_BARS = 30
_MOST_DIMENSIONS = 3
_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "title_fontsize": "small",
}
BLUE, ORANGE = "#1f5fa8", "#d9730d"
_NAMED_COLOURS = (
    "#b2182b",
    "#1b7837",
    "#762a83",
    "#222222",
    "#c51b7d",
    "#01837a",
    "#8c510a",
    "#8a8a00",
)
_NAMED_UNASKED = 4


def plot(
    fitted: Fitted, spark: SparkSession, term: str, parameter: str, highlight: Sequence[str]
) -> Figure:
    if term in ("history", "loss") and term not in fitted.estimates.terms:
        return plot_history(fitted)
    effects, plotter = fitted.effects(term, parameter), Plotter(Effects(fitted, spark), highlight)
    plotter.check_highlights(effects)
    if effects[0].term.level is not None and len(effects) > 1:
        return plotter.together(effects)
    return plotter.figure(fitted.effect(term, parameter))


def plot_history(fitted: Fitted) -> Figure:
    figure, history = new_figure("Loss"), fitted.estimates.history
    axes, steps = figure.subplots(), [each.iteration for each in history]
    axes.plot(steps, [each.train_loss for each in history], ".-", color=BLUE, label="training rows")
    held_out = np.array([each.validation_loss for each in history], float)
    if np.isfinite(held_out).any():
        axes.plot(steps, held_out, ".-", color=ORANGE, label="held-out rows")
    axes.set(
        xlabel=unit_of(fitted.estimates.solver),
        ylabel="negative log likelihood a row",
    )
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()
    return figure


class Plotter:
    def __init__(
        self, effects: Effects, highlight: Sequence[str] = (), usual: Sequence[str] = ()
    ) -> None:
        """`highlight` has levels to draw in colour, as the tables spell them. Where a term has none
        of those, it takes the `usual` ones."""
        self.usual = list(usual)
        self.effects, self.fitted, self.highlight = effects, effects.fitted, list(highlight)

    def check_highlights(self, effects: Sequence[Effect]) -> None:
        """Each must be a level of one of these terms."""
        unknown, sides = set(self.highlight), self.fitted.spec.sides
        blocks = {
            side.block for each in effects if each.term.keys for side in sides[each.term.label]
        }
        for name in blocks if unknown else ():
            block = self.fitted.spec.tables[name]
            unknown -= {row[0] for row in self._highlighted(name).select(id_text(block)).collect()}
        if unknown:
            raise FaStRError(f"There is no level {min(unknown)!r} to highlight in these terms.")

    def figure(self, effect: Effect) -> Figure:
        term = effect.term
        grid = self.effects.grids.get(effect)
        if grid and term.factorized:
            return self._latent(grid)
        figure = new_figure(term.label)
        if grid and not grid.axes:
            self._level_effects(figure, grid)
        else:
            self.draw(figure.subplots(), effect)
        return figure

    def together(self, effects: Sequence[Effect]) -> Figure:
        """The smooths of one `s(x, by=f)`, a panel each."""
        shown = effects[:_MOST_BARS]
        across = min(len(shown), 3)
        down = -(-len(shown) // across)
        figure = new_figure(str(effects[0].term.origin), height=0.5 + 2.6 * down)
        panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
        for axes, effect in zip(panels, shown, strict=False):
            self.draw(axes, effect)
            axes.set_title(literal(str(effect.term.level)), size="medium")
        for axes in panels[len(shown) :]:
            axes.remove()
        return figure

    def draw(self, axes: Axes, effect: Effect) -> None:
        """The main panel of a coefficient, a smooth or a bundle of curves."""
        term, estimates = effect.term, self.fitted.estimates
        if not term.penalised:
            own = [
                c
                for c in coefficients(self.fitted.spec, estimates)
                if (c.parameter, c.term) == (term.parameter, term.name)
            ]
            _bars(
                axes,
                [c.name for c in own],
                np.array([c.estimate for c in own]),
                np.array([c.se for c in own], float),
            )
            return
        grid = self.effects.grids[effect]
        if not term.keys:
            _smooth(axes, grid, *grid.of_global(estimates))
        elif term.factorized:
            curves = grid.of_sampled_pairs(estimates)
            _bundle(
                axes,
                grid,
                curves[:_MOST_CURVES],
                np.quantile(curves, [0.05, 0.5, 0.95], axis=0),
                curves.std(axis=0),
            )
        else:
            sample = self.effects.level_effects(
                grid, self._sample(grid.sides[0].block, _MOST_CURVES)
            )
            table = _local(sample, "level", "point", "estimate", "se", IN_RANGE)
            table = table.astype({"se": float, IN_RANGE: float})
            # A curve is drawn only where its level has rows, unless that is just one point.
            is_shown = (table[IN_RANGE] != 0) | (
                table.groupby("level")[IN_RANGE].transform("sum") < 2
            )
            table["estimate"] = table["estimate"].where(is_shown)
            table = table.pivot(index="level", columns="point")
            summary = _local(
                self.effects.curve_summary(grid), "point", "q05", "q50", "q95", "sd"
            ).sort_values("point")
            _bundle(
                axes,
                grid,
                table["estimate"].to_numpy(),
                summary[["q05", "q50", "q95"]].to_numpy().T,
                summary["sd"].to_numpy(),
                self._named(list(table.index), _moves(table)),
            )

    def _sample(self, table: str, most: int) -> DataFrame:
        """With the highlighted levels."""
        levels = files.level_table(self.effects.spark, self.fitted, table)
        return levels.orderBy(~self._is_highlighted(table), F.xxhash64(CODE)).limit(most)

    def _is_highlighted(self, table: str) -> Column:
        return id_text(self.fitted.spec.tables[table]).isin([*self.highlight, *self.usual])

    def _highlighted(self, table: str) -> DataFrame:
        levels = files.level_table(self.effects.spark, self.fitted, table)
        return levels.where(self._is_highlighted(table))

    def _named(self, levels: list[str], sizes: Array) -> list[tuple[int, str]]:
        """The places and names of the highlighted ones, or else of those with the largest sizes."""
        places = [levels.index(each) for each in self.highlight if each in levels]
        places = places or [levels.index(each) for each in self.usual if each in levels]
        return [(n, levels[n]) for n in places or np.argsort(-sizes)[:_NAMED_UNASKED].tolist()]

    def _level_effects(self, figure: Figure, grid: Grid) -> None:
        block = self.fitted.spec.tables[grid.sides[0].block]
        rows, shown = self.effects.level_effects(grid), ("level", "estimate", "se")
        if block.levels <= _MOST_BARS:
            found, axes = _local(rows, *shown), figure.subplots()
        else:
            ends = [
                rows.orderBy(order).limit(_MOST_BARS // 3)
                for order in (F.asc("estimate"), F.desc("estimate"))
            ]
            ends.append(self.effects.level_effects(grid, self._highlighted(block.name)))
            found = _local(reduce(type(rows).union, ends), *shown).drop_duplicates("level")
            axes, cloud = figure.subplots(1, 2)
            sample = _local(
                self.effects.level_effects(grid, self._sample(block.name, _MOST_POINTS)),
                "n",
                "estimate",
            )
            cloud.scatter(sample["n"], sample["estimate"], s=6, alpha=0.4, color=BLUE, linewidths=0)
            cloud.set(xscale="log", xlabel="rows of the level", ylabel="effect")
            cloud.set_title(f"{len(sample):,} of {block.levels:,} levels", size="medium")
            axes.set_title("lowest and highest", size="medium")
        found = found.sort_values("estimate", ascending=False)
        _bars(axes, list(found["level"]), found["estimate"].to_numpy(), found["se"].to_numpy(float))
        for label in axes.get_yticklabels():
            if label.get_text() in [literal(each, 40) for each in self.highlight]:
                label.set(color=_NAMED_COLOURS[0], fontweight="bold")

    def _latent(self, grid: Grid) -> Figure:
        term, as_curves = grid.effect.term, _is_line(grid)
        if grid.axes and not as_curves:
            figure = new_figure(term.label)
            self.draw(figure.subplots(), grid.effect)
            return figure
        dimensions = min(term.dim, _MOST_DIMENSIONS) if as_curves else 1
        figure = new_figure(term.label, height=3 + 2.2 * dimensions if as_curves else 4.5)
        cells = figure.add_gridspec(dimensions + as_curves, len(grid.sides))
        if as_curves:
            self.draw(figure.add_subplot(cells[0, :]), grid.effect)
        for number, side in enumerate(grid.sides):
            sample = self._sample(side.block, _MOST_CURVES if as_curves else _MOST_POINTS)
            cells_of = "curves" if as_curves else "values"
            factors = _local(self.effects.factors(grid, side, sample), "level", cells_of)
            levels, latent = list(factors["level"]), np.array(list(factors[cells_of]))
            key = literal(key_text(term.keys[number]))
            for dimension in range(dimensions):
                axes = figure.add_subplot(cells[dimension + as_curves, number])
                if as_curves:
                    curves = latent[:, dimension]
                    _lines(axes, grid.axes[0], curves)
                    _colour(axes, self._named(levels, np.abs(curves).max(axis=1)))
                    axes.legend(**_BESIDE | {"fontsize": "x-small", "handlelength": 1})
                    axes.set_title(f"{key}, latent curve {dimension + 1}", size="medium")
                else:
                    points = np.column_stack([latent, np.zeros(len(latent))])[:, :2]
                    _points(axes, points, self._named(levels, np.hypot(*points.T)))
                    axes.set(title=key, xlabel="factor 1", ylabel="factor 2" * (term.dim > 1))
        return figure


def new_figure(title: str, height: float = 4.5) -> Figure:
    figure = _NotebookFigure(figsize=(9, height), layout="constrained")
    figure.suptitle(literal(title))
    return figure


class _NotebookFigure(Figure):
    """Shows in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def literal(text: str, most: int = 100) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def _local(frame: DataFrame, *columns: str) -> pd.DataFrame:
    return pd.DataFrame(frame.select(*columns).collect(), columns=list(columns))


def _is_line(grid: Grid) -> bool:
    return len(grid.axes) == 1 and grid.axes[0].kind != "region"


def _positions(ruler: Any, axis: Axis) -> Array:
    return label_axis(ruler, literal(str(axis.input.variable)), axis.kind, axis.values)


def label_axis(ruler: Any, name: str, kind: str, values: Array) -> Array:
    """Label one of a plot's axes, and return the coordinates for it."""
    ruler.set_label_text(name + (" (UTC)" if kind == "timestamp" else ""))
    if kind not in TIME_KINDS:
        return values
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ruler.set_major_locator(locator)
    ruler.set_major_formatter(dates.ConciseDateFormatter(locator))
    days = values if kind == "date" else values / 86400
    return days + dates.date2num(np.datetime64("1970-01-01"))


def _bars(axes: Axes, names: list[str], estimate: Array, se: Array) -> None:
    """Estimates with their 95% intervals; of very many, those furthest from zero."""
    kept = np.sort(np.argsort(-np.abs(estimate))[:_MOST_BARS])
    reach = np.nan_to_num(Z_95 * se[kept])
    axes.errorbar(estimate[kept], range(len(kept)), xerr=reach, fmt="o", color=BLUE, markersize=4)
    axes.set_yticks(range(len(kept)), [literal(names[each], 40) for each in kept], size="small")
    axes.axvline(0, color="grey", linewidth=0.6)
    axes.set_xlabel("effect")
    axes.invert_yaxis()


def _smooth(axes: Axes, grid: Grid, estimate: Array, se: Array, label: str = "effect") -> None:
    if _is_line(grid):
        x = _positions(axes.xaxis, grid.axes[0])
        axes.fill_between(
            x, estimate - Z_95 * se, estimate + Z_95 * se, color=BLUE, alpha=0.2, linewidth=0
        )
        axes.plot(x, estimate, color=BLUE)
        axes.axhline(0, color="grey", linewidth=0.6)
        axes.set_ylabel(label)
    elif len(grid.axes) == 1:
        _bars(axes, list(grid.axes[0].input.levels or ()), estimate, se)
        axes.set_xlabel(label)
    else:
        shape = (-1, len(np.unique(grid.axes[1].values)))
        shown = np.ones(len(estimate), bool)
        for third in grid.axes[2:]:  # The surface at its middle value.
            middle = np.sort(third.values)[len(estimate) // 2]
            shown, label = (
                third.values == middle,
                f"{label} at {third.input.variable} = {middle:.4g}",
            )
        x, y = (
            _positions(*each)[shown].reshape(shape)
            for each in zip((axes.xaxis, axes.yaxis), grid.axes, strict=False)
        )
        reach = max(float(np.abs(estimate).max()), 1e-12)
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        mesh = axes.pcolormesh(x, y, estimate[shown].reshape(shape), shading="gouraud", **colours)
        axes.figure.colorbar(mesh, ax=axes, label=label)


def _lines(axes: Axes, axis: Axis, curves: Array) -> Array:
    x = _positions(axes.xaxis, axis)
    axes.plot(
        x, curves.T, color=BLUE, linewidth=0.7, alpha=float(np.clip(15 / len(curves), 0.15, 0.8))
    )
    return x


def _moves(table: pd.DataFrame) -> Array:
    """How far each level's curve moves in standard errors. In plain units, levels with hardly any
    rows would come first."""
    errors = table["se"].where(table["se"] > 0, 1)
    z = table["estimate"] / errors
    return np.asarray(z.max(axis=1) - z.min(axis=1))


def _colour(axes: Axes, named: Sequence[tuple[int, str]]) -> None:
    for (place, name), colour in zip(named, cycle(_NAMED_COLOURS), strict=False):
        # The legend would skip a name that begins with an underscore.
        label = literal(f" {name}" if name.startswith("_") else name, 24)
        axes.lines[place].set(color=colour, linewidth=1.8, alpha=1, zorder=3, label=label)


def _points(axes: Axes, points: Array, named: Sequence[tuple[int, str]]) -> None:
    axes.scatter(points[:, 0], points[:, 1], s=8, alpha=0.5, color=BLUE, linewidths=0)
    for (place, name), colour in zip(named, cycle(_NAMED_COLOURS), strict=False):
        axes.scatter(points[place, 0], points[place, 1], s=24, color=colour)
        axes.annotate(
            literal(name, 24),
            points[place],
            (4, 2),
            textcoords="offset points",
            size="small",
            color=colour,
        )


def _bundle(
    axes: Axes,
    grid: Grid,
    curves: Array,
    quantiles: Array,
    sd: Array,
    named: Sequence[tuple[int, str]] = (),
) -> None:
    """`curves` is (levels, points). `named` has the places and names of those that stand out."""
    if not _is_line(grid):
        _smooth(axes, grid, sd, np.nan * sd, label="standard deviation across levels")
        return
    x = _lines(axes, grid.axes[0], curves)
    _colour(axes, named)
    axes.set_ylim(axes.get_ylim())  # The quantiles also take in the guesses that are not drawn.
    axes.plot(x, quantiles[1], color=ORANGE, linewidth=2, label="median")
    axes.plot(x, quantiles[[0, 2]].T, color=ORANGE, linestyle="--", label=["5% and 95%", "_"])
    axes.set_ylabel("effect")
    axes.legend(title=f"{len(curves):,} curves shown", fontsize="small", **_BESIDE)
