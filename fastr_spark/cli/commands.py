"""What each command does. Each returns its part of the JSON run summary."""

import json
import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from datetime import date, datetime
from functools import cached_property
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from fastr_spark.cli.arguments import FIT_PARAMS, FIT_SWITCHES, PREDICT_PARAMS
from fastr_spark.cli.reading import TABLE, names_table, read_input
from fastr_spark.cli.reading.options import MISSING, ReadOptions
from fastr_spark.cli.uses import uses_in_formula, uses_in_model
from fastr_spark.errors import FaStRError
from fastr_spark.frames.hadoop import locate
from fastr_spark.log import logger
from fastr_spark.ml.estimator import FaStR
from fastr_spark.ml.forecasting.backtest import backtest
from fastr_spark.ml.model import FaStRModel
from fastr_spark.model.families.matching import takes_two_levels
from fastr_spark.reporting.effects import chosen_tables
from fastr_spark.reporting.summary import Summary
from fastr_spark.scoring.ranking.keys import item_block
from fastr_spark.storage import models
from fastr_spark.storage.locations import Location
from fastr_spark.storage.workspace import release
from fastr_spark.tables.reading import Input
from fastr_spark.tables.runs import Run
from fastr_spark.tables.steps import Write
from fastr_spark.tables.target import Target
from fastr_spark.tables.writing import Destination


def output_table(target: str | None) -> str | None:
    """The catalog table that an output names: `table:NAME`, or `db.name` if no such path exists."""
    if target and target.startswith(TABLE):
        return target.removeprefix(TABLE)
    return target if target and "." in target and names_table(target) else None


class Commands:
    def __init__(
        self,
        spark: SparkSession,
        args: Namespace,
        work_dir: str | None,
        scratch: Callable[[], Location],
        facts: dict[str, Any],
    ) -> None:
        """`scratch` makes a folder that lasts as long as the command. `facts` gets what the run
        summary should have even if the command then fails."""
        self.spark, self.args, self.facts = spark, args, facts
        self.work_dir, self.scratch = work_dir, scratch
        self._inputs: dict[str, Input] = {}

    def _read(self, flag: str, uses: dict[str, str]) -> DataFrame:
        """The rows that the flag `input`, `exclude` or `items` names."""
        args = self.args
        delimiter = args.delimiter or ("\t" if args.input_format == "tsv" else None)
        options = ReadOptions(
            args.input_format,
            args.columns,
            delimiter,
            args.encoding,
            args.decimal,
            args.date_order,
            missing=args.na_values or MISSING,
            version=args.input_version if flag == "input" else None,
            types=args.types or {},
            uses=uses,
        )
        source = read_input(self.spark, getattr(args, flag), options, self.scratch)
        self._inputs[flag] = source
        if flag == "input" and source.version is not None:
            self.facts["input_version"] = source.version
        return source.rows

    def _read_if_given(self, flag: str, uses: dict[str, str]) -> DataFrame | None:
        return self._read(flag, uses) if getattr(self.args, flag) else None

    @cached_property
    def _destination(self) -> Destination:
        args, table = self.args, output_table(self.args.output)
        run = Run(getattr(args, "run_id", None), getattr(args, "keep", None))
        path = None if table else args.output
        return Destination(self.spark, path, table, args.mode, args.format, run)

    def _target(self) -> Target:
        """Call it after the inputs are read, and also before any long work."""
        # Looked at first, since such a folder would be refused less clearly for its other files.
        for flag, source in self._inputs.items() if self._destination.path else ():
            if source.location and self._destination.folder.holds(source.location):
                raise _over_an_input(flag, self.args.output)
        return self._destination.target(self._spare_inputs)

    def _effects_targets(self) -> dict[str, Target]:
        names = chosen_tables(self.args.tables)
        return self._destination.effects_targets(names, self._spare_inputs)

    def _spare_inputs(self, target: Target) -> None:
        for flag, source in self._inputs.items():
            if source.is_in(target):
                raise _over_an_input(flag, target.title)

    def _write(self, rows: DataFrame) -> str:
        self._destination.rows(self._target(), rows).run()
        logger.info("Wrote %s", self.args.output)
        return str(self.args.output)

    def _effects_write(self, model: FaStRModel) -> Write:
        return model._effects_write(self._destination, self._effects_targets())

    def _write_effects(self, write: Write) -> list[str]:
        write.run()
        logger.info("Wrote the effects to %s", ", ".join(write.titles))
        return write.titles

    def _unseen(self, model: FaStRModel, rows: DataFrame) -> dict[str, float]:
        shares = model.unseenShares(rows)
        for key, share in shares.items():
            logger.info("Rows with an unseen %s: %.2f%%", key, 100 * share)
        return shares

    def _estimator(self) -> tuple[FaStR, dict[str, str]]:
        """With what it does with each column."""
        args = self.args
        estimator = FaStR(**{name: getattr(args, name) for name in (*FIT_PARAMS, *FIT_SWITCHES)})
        estimator.setParams(numWorkers=args.workers, workDir=self.work_dir)
        request = estimator._request(self.spark, rows=None)
        time = {args.timeCol: "axis"} if args.timeCol else {}
        time |= dict.fromkeys(args.covariateCols or (), "term")
        time |= {each.column: "key" for each in request.cluster}
        uses = time | uses_in_formula(request.formula, request.roles)
        if takes_two_levels(request.family) and uses.get(request.roles.label):
            uses[request.roles.label] = "term"
        return estimator, uses

    def backtest(self) -> dict[str, Any]:
        estimator, uses = self._estimator()
        rows = self._read("input", uses)
        if self.args.output:
            self._target()
        table = backtest(estimator, rows, self.args.folds, self.args.by)
        steps, written = self._show(table)
        return {"steps": steps, "output": written}

    def averages(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        uses = dict.fromkeys(args.by or (), "key") | uses_in_model(model._fitted, with_label=False)
        rows = self._read("input", uses)
        if args.slope:
            table = model.avgSlopes(rows, args.slope, args.by)
        elif args.comparison:
            table = model.avgComparisons(rows, args.comparison, args.by)
        else:
            table = model.avgPredictions(rows, args.by)
        lines, written = self._show(table)
        return {"averages": lines, "output": written}

    def avg_curves(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        uses = dict.fromkeys(args.by or (), "key") | uses_in_model(model._fitted, with_label=False)
        rows = self._read("input", uses)
        return {"output": self._write(model.avgCurves(rows, args.variable, args.by))}

    def changes(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        return {"output": self._write(model.changes(args.term, args.start, args.end))}

    def _show(self, table: pd.DataFrame) -> tuple[Any, str | None]:
        """Print and write a small table. Returns its lines for the summary, and where it went."""
        print(table.to_string(index=False))
        lines = json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))
        return lines, self._write(self.spark.createDataFrame(table)) if self.args.output else None

    def forecast(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        model.setParams(quantileProbabilities=args.quantiles)
        model.setParams(fitIdCol=args.fitIdCol or model._value("fitIdCol"))
        uses = uses_in_model(model._fitted, with_label=False)
        future = self._read_if_given("input", uses)
        written = self._write(
            model.forecast(future, args.by).drop(model._value("quantilesCol") or "quantiles")
        )
        if args.chart:
            from fastr_spark.reporting.plots import png

            with locate(self.spark, args.chart).create() as stream:
                stream.write(png(model.plot("forecast", future=future)))
        return {"output": written}

    def fit(self) -> dict[str, Any]:
        args, (estimator, uses) = self.args, self._estimator()
        place = locate(self.spark, args.model)
        models.check_target(place, overwrite=True)
        follows_itself = args.initialModel and locate(self.spark, args.initialModel) == place
        if follows_itself and not (place / models.MANIFEST).is_published():
            logger.info("There is no model at %s yet, so this fit starts afresh.", args.model)
            estimator.setParams(initialModel=None)
        rows = self._read("input", uses)
        if args.output:
            self._effects_targets()
        model = estimator.fit(rows)
        try:
            # Checked first, so that a refusal leaves the saved model and its effects in step.
            write = self._effects_write(model) if args.output else None
            model.write().overwrite().save(args.model)
            logger.info("Saved the model to %s", args.model)
            effects = self._write_effects(write) if write else []
        finally:
            release(model._fitted.folder.parent)
        summary = model.summary
        print(summary)
        facts = {"fit_id": summary.fitId, "rows": summary.rows, "dropped_rows": summary.droppedRows}
        facts |= {"levels": summary.levels, "workers": summary.workers, "scale": summary.scale}
        facts |= {
            "converged": summary.converged,
            "iterations": summary.iterations,
            "loss": summary.loss,
            "warnings": summary.warnings,
            "aic": summary.aic,
            "formula": summary.formula,
            "family": summary.family,
            "drift": summary.drift.to_dict("records"),
        }
        history = [asdict(each) for each in model._fitted.estimates.history]
        return facts | {"resumed_from": summary.resumedFrom, "history": history, "effects": effects}

    def predict(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        model.setParams(
            **{
                name: value
                for name in (*PREDICT_PARAMS, "excludeTerms")
                if (value := getattr(args, name))
            }
        )
        if args.quantiles:
            model.setParams(quantilesCol="quantiles", quantileProbabilities=args.quantiles)
        rows = self._read("input", uses_in_model(model._fitted, with_label=bool(args.residuals)))
        scored = model.transform(model.residuals(rows, args.residuals) if args.residuals else rows)
        if args.contributions:
            scored = model.contributions(scored)
        if args.draws is not None:
            scored = model.simulate(scored, args.draws, args.seed)
        return {"unseen_shares": self._unseen(model, rows), "output": self._write(scored)}

    def evaluate(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        ranks = args.ranking or "evaluate" in model._limits.refused_methods
        rows = self._read("input", uses := uses_in_model(model._fitted, with_label=not ranks))
        seen = self._read_if_given("exclude", uses)
        metrics = model.evaluateRanking(rows, args.k, seen) if ranks else model.evaluate(rows)
        print(json.dumps(finite(metrics), indent=1))
        return {"metrics": metrics, "unseen_shares": self._unseen(model, rows)}

    def fold_in(self) -> dict[str, Any]:
        return {"levels": self._grow(FaStRModel.foldIn).levels}

    def update(self) -> dict[str, Any]:
        summary = self._grow(FaStRModel.update, onDrift=self.args.onDrift)
        facts = {"fit_id": summary.fitId, "levels": summary.levels, "warnings": summary.warnings}
        return facts | {"drift": summary.drift.to_dict("records")}

    def _grow(self, learn: Callable[[FaStRModel, DataFrame], FaStRModel], **flags: Any) -> Summary:
        """The `flags` that are set hold for this command, and are not saved with the model."""
        args, model = self.args, FaStRModel.load(self.args.model)
        rows = self._read("input", uses_in_model(model._fitted, with_label=True))
        passing = {name: value for name, value in flags.items() if value}
        passing["workDir"] = self.work_dir
        stored = {name: model._given().get(name) for name in passing}
        grown = learn(model.setParams(**passing), rows).setParams(**stored)
        try:
            grown.write().overwrite().save(args.output or args.model)
        finally:
            if grown._fitted is not model._fitted:
                release(grown._fitted.folder.parent)
        return grown.summary

    def similar(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        levels = self._read("input", uses_in_model(model._fitted, with_label=False))
        return {"output": self._write(model.similar(args.key, levels, args.k))}

    def effects(self) -> dict[str, Any]:
        write = self._effects_write(FaStRModel.load(self.args.model))
        return {"effects": self._write_effects(write)}

    def recommend(self) -> dict[str, Any]:
        args, model = self.args, FaStRModel.load(self.args.model)
        uses = uses_in_model(model._fitted, with_label=False)
        users = self._read("input", uses)
        seen = self._read_if_given("exclude", uses)
        item = (
            item_block(model._fitted.spec, args.item_col or model._value("itemCol")).key[0].column
        )
        if item.lower() in map(str.lower, users.columns):
            raise FaStRError(
                f"--input lists the users, so it must not have the item column {item!r}."
            )
        items = self._read_if_given("items", uses)
        time = None if args.time is None else _time(args.time)
        return {
            "output": self._write(
                model.recommend(users, args.k, time, seen, item, args.user_col, items, args.by)
            )
        }

    def report(self) -> dict[str, Any]:
        page = locate(self.spark, self.args.output)
        if page.is_folder():
            raise FaStRError(f"--output names the HTML file, but {page} is a folder.")
        model = FaStRModel.load(self.args.model)
        rows = self._read_if_given("input", uses_in_model(model._fitted, with_label=True))
        page.publish(model.report(rows, self.args.highlight))
        logger.info("Wrote %s", page)
        return {"output": str(page)}

    def demo(self) -> dict[str, Any]:
        from fastr_spark.cli.demo import run_demo

        return run_demo(
            self.spark, locate(self.spark, self.args.output), self.args.workers, self.scratch()
        )


def _over_an_input(flag: str, title: str) -> FaStRError:
    return FaStRError(
        f"A write to {title} would overwrite the input of --{flag}. Choose another place."
    )


def finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _time(text: str) -> Any:
    for parse in (float, date.fromisoformat, datetime.fromisoformat):
        with suppress(ValueError):
            return parse(text)
    raise FaStRError(
        f"--time {text} is neither a number nor a date such as 2024-05-31 or 2024-05-31T18:00."
    )
