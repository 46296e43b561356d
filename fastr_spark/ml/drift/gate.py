"""The comparison before any training, and what `onDrift` makes of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

import numpy as np

from fastr_spark.errors import DriftError, FaStRError, warn
from fastr_spark.frames.request import Request
from fastr_spark.frames.scan.parts import Scan
from fastr_spark.ml.drift import counts
from fastr_spark.ml.drift.agreement import Agreement
from fastr_spark.ml.drift.night import Night
from fastr_spark.ml.drift.sample import can_predict, scored_sample
from fastr_spark.ml.drift.stretches import earlier_stretches
from fastr_spark.ml.drift.unseen import unseen_shares
from fastr_spark.model.census import Census
from fastr_spark.model.estimates import Drift
from fastr_spark.storage.fitted import Fitted

_OPENING = "The rows drift from those of the earlier model"
_MOST_NAMED = 3


@dataclass
class Gate:
    """It serves one fit or update."""

    earlier: Fitted
    agreement: Agreement
    policy: str
    """The value of `onDrift`."""
    drift: tuple[Drift, ...] = ()
    _further: Census | None = None
    """Of the rows that an update brings."""

    @contextmanager
    def passed(self, scan: Scan, request: Request, *, is_update: bool) -> Iterator[None]:
        """Raises a `DriftError` before the block, if that is the policy."""
        if scan.rows and not self.drift:
            night = Night.counted(self.earlier, scan, request, is_update=is_update)
            with np.errstate(all="ignore"):
                self.drift = tuple(map(_in_plain_types, _measures(night, self.agreement)))
            self._further = night.known + night.new if is_update else None
        if self.policy == "error" and (findings := self._findings):
            raise DriftError(
                f"{findings} Nothing was fitted or written. Check the rows, and if they are "
                "right, run once with onDrift='warn'.",
                [asdict(each) for each in self.drift],
            )
        try:
            yield
        except FaStRError:
            for caution in self._cautions:  # It may well be the cause.
                warn(caution)
            raise

    def recorded_in(self, fitted: Fitted) -> Fitted:
        """The new model with the comparison and its warning, in place of any earlier night's."""
        cautions = [each for each in fitted.estimates.cautions if not each.startswith(_OPENING)]
        estimates = replace(
            fitted.estimates, drift=self.drift, cautions=(*self._cautions, *cautions)
        )
        fitted = replace(fitted, estimates=estimates)
        return fitted.with_census(self.earlier.census + self._further) if self._further else fitted

    @property
    def _findings(self) -> str | None:
        flagged = [each for each in self.drift if each.flagged]
        if not flagged or self.policy == "ignore":
            return None
        named = [
            f"{each.measure} is {_shown(each.now)}"
            + ("" if np.isnan(each.before) else f", against {_shown(each.before)}")
            for each in flagged[:_MOST_NAMED]
        ]
        more = [f"and {len(flagged) - _MOST_NAMED} more"] if len(flagged) > _MOST_NAMED else []
        return f"{_OPENING}: {'; '.join(named + more)}."

    @property
    def _cautions(self) -> list[str]:
        cure = (
            "Check the rows before you use this model. summary.drift has all that was compared, "
            "and onDrift='error' stops such a night."
        )
        return [f"{self._findings} {cure}"] if self._findings else []


def _measures(night: Night, agreement: Agreement) -> Iterator[Drift]:
    stretches, retyped = earlier_stretches(night), list(counts.retyped_columns(night))
    sample = None if retyped else scored_sample(night, agreement)
    yield from retyped
    yield from counts.null_shares(night)
    yield from counts.row_counts(night, stretches)
    if sample is not None:
        yield from unseen_shares(night, sample)
    predicted = np.nan
    if sample is not None and can_predict(night):
        predicted = agreement.predicted_size(sample)
        yield from agreement.measures(night, sample, stretches)
    if night.has_same_label:
        yield from counts.label_sizes(night, stretches, predicted)
    yield from counts.ranges(night)


def _in_plain_types(drift: Drift) -> Drift:
    return Drift(drift.measure, float(drift.before), float(drift.now), bool(drift.flagged))


def _shown(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
