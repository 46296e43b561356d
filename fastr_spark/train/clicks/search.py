"""A search along one setting at a time, a few sweeps a trial."""

from dataclasses import dataclass, field

from fastr_spark.formula import limits
from fastr_spark.model.click_layout import RANK

RIDGE, UNSEEN, STIFFNESS = "ridge", "unseen_weight", "stiffness"
_FACTORS = {RIDGE: 0.8, UNSEEN: 2.5, STIFFNESS: 3.0, RANK: 2.0}
FLAT, _CURVED = 1000.0, 4.0
"""Curves start as good as flat, and are set free in one move: in between, nothing changes."""
_LEAST_GAIN = 0.01
_LEAST_GAIN_OF_RANK, _LEAST_GAIN_OF_CURVES = 0.03, 0.1
"""More weights cost time, and flatter a trial. Curves do so most: few events are held out, so the
one at the question's own time counts for much of its gain."""


@dataclass
class Search:
    """It moves a setting for as long as that helps. If the first move fails, it turns round."""

    best: dict[str, float]
    waiting: list[tuple[str, float]] = field(default_factory=list)
    """The moves to try, each a setting and a factor on it."""
    trials_left: int = 0
    quality: float | None = None
    """Of `best`, once it has been measured."""
    most_rank: int = limits.RANK

    @classmethod
    def along(
        cls, start: dict[str, float], names: list[str], trials: int, most_rank: int = limits.RANK
    ) -> "Search":
        moves = [
            (STIFFNESS, _CURVED / FLAT),
            *_both_ways(RIDGE),
            *_both_ways(RANK),
            *_both_ways(UNSEEN),
        ]
        return cls(start, [each for each in moves if each[0] in names], trials, None, most_rank)

    @property
    def is_over(self) -> bool:
        return self.quality is not None and not (self.waiting and self.trials_left)

    @property
    def settings(self) -> dict[str, float]:
        """Those of the trial that is under way."""
        if self.quality is None or self.is_over:
            return self.best
        name, factor = self.waiting[0]
        value = self.best[name] * factor
        return self.best | {name: max(round(value), 1) if name == RANK else value}

    def judge(self, quality: float) -> bool:
        """Ends a trial. Returns whether it is the best so far."""
        if self.quality is None:
            self.quality = quality
            return True
        tried, (name, factor) = self.settings, self.waiting.pop(0)
        self.trials_left -= 1
        sets_free = (name, self.best[name]) == (STIFFNESS, FLAT)
        least = _LEAST_GAIN_OF_RANK if name == RANK and factor > 1 else _LEAST_GAIN
        if quality <= self.quality * (1 + (_LEAST_GAIN_OF_CURVES if sets_free else least)):
            return False
        again = _both_ways(name) if sets_free else [(name, factor)]
        self.best, self.quality = tried, quality
        if name == RANK and not 1 <= tried[RANK] * factor <= self.most_rank:
            again = []
        self.waiting = [*again, *(each for each in self.waiting if each[0] != name)]
        return True


def _both_ways(name: str) -> list[tuple[str, float]]:
    return [(name, 1 / _FACTORS[name]), (name, _FACTORS[name])]
