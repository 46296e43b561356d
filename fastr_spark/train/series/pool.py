"""What series learn from each other."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from fastr_spark.errors import StorageError
from fastr_spark.model.arrays import Array
from fastr_spark.model.series import POOL

LEAST_SERIES = 6
"""With fewer series, what they share is mostly each one's own noise."""
_MOST_EVIDENCE, _FULL_VOTE, _HALF_TRUST, _MIXING = 80.0, 5.0, 15.0, 0.25
_VERSION = "version"
Arrays = dict[str, Array]


class Pool:
    """A new one learns from the block that it is first used on, and later blocks use that.

    A model stores it by its entries' names. Raise `VERSION` when a name, a shape or a meaning
    changes, and convert the earlier record in the module `upgrade`.
    """

    VERSION = 2

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._is_closed = False

    def stored(self) -> dict[str, Array]:
        record = self.arrays | {_VERSION: np.array(float(self.VERSION))}
        return {POOL + name: each for name, each in record.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], upgrade: Callable[[Arrays], Arrays]) -> "Pool":
        """From a model's arrays. It learns no more, since new rows are no fair sample.

        `upgrade` converts a record of the first version.
        """
        pool = cls()
        pool.arrays = {n.removeprefix(POOL): a for n, a in arrays.items() if n.startswith(POOL)}
        version = int(pool.arrays.pop(_VERSION, 1))  # Model format 3 has the first, unmarked.
        if version > cls.VERSION:
            raise StorageError(
                f"This forecast's filters have version {version}, and this release knows up to "
                f"version {cls.VERSION}. Upgrade fastr_spark."
            )
        if version == 1:
            pool.arrays = upgrade(pool.arrays)
        pool._is_closed = True
        return pool

    def known(self, name: str) -> Array:
        if name not in self.arrays:
            raise StorageError(
                f"The model lacks {POOL}{name}, a part of what its series share, so it cannot "
                "learn from new rows. Fit it again."
            )
        return self.arrays[name]

    def learnt(self, name: str, estimate: Callable[[], Array | float]) -> Array:
        if name not in self.arrays and not self._is_closed:
            self.arrays[name] = np.asarray(estimate(), float)
        return self.known(name)

    def weights(
        self,
        name: str,
        errors: Array,
        evidence: Array,
        trust: float,
        prior: Array | float = 0.0,
    ) -> Array:
        """(series, members), from their typical `errors` of the same shape.

        A member's log weight falls by its log error times the series's `evidence`, and by that log
        over all series times `trust`. So a short series follows the others.
        """
        least = errors.min(axis=1, keepdims=True)
        excess = np.log((errors + 1e-9) / (least + 1e-9))

        def shared() -> Array:
            votes = np.minimum(evidence, _FULL_VOTE) * (least[:, 0] > 1e-7)
            # Between a mean and a minimum, so that one kind of series cannot veto another's best.
            sharpness = _MIXING * trust
            mean = (votes @ np.exp(-sharpness * excess) + 1e-9) / (votes.sum() + 1e-9)
            return np.asarray(-np.log(mean) / sharpness * votes.sum() / (votes.sum() + _HALF_TRUST))

        own = np.minimum(evidence, _MOST_EVIDENCE)[:, None] * excess
        return np.asarray(special.softmax(prior - trust * self.learnt(name, shared) - own, axis=1))


def typical(losses: Array, totals: Array, squared: Array) -> Array:
    """Mean absolute errors, from `losses` (series, ...) that were summed with weights of `totals`.
    Squared ones give what normal errors would."""
    shape = (-1, *(1,) * (losses.ndim - 1))
    means = losses / np.maximum(totals, 1e-300).reshape(shape)
    return np.where(squared.reshape(shape), np.sqrt(2 / np.pi * means), means)


def group_effects(
    values: Array,
    weights: Array,
    groups: Array,
    sizes: Sequence[int],
    *,
    least: float = LEAST_SERIES / 2,
) -> Array:
    """(1 + all groups' levels, columns): the mean of `values` (series, columns), and then what each
    level adds. `weights` are about 1 for a full series. `group_sums` puts them together again.

    A level with fewer than `least` series adds nothing.
    """
    left = np.where(weights > 0, values, 0)
    found = [(left * weights).sum(axis=0, keepdims=True) / np.maximum(weights.sum(axis=0), 1e-12)]
    left = left - found[0]
    for codes, size in zip(groups, sizes, strict=True):
        sums, totals = np.zeros((2, size + 1, left.shape[1]))
        np.add.at(sums, codes, left * weights)
        np.add.at(totals, codes, weights)
        is_large = np.bincount(codes % (size + 1), minlength=size + 1)[:, None] >= least
        effects = is_large * sums / (totals + 0.5)
        left = left - effects[codes]
        found.append(effects[:size])
    return np.concatenate(found)


def group_sums(effects: Array, groups: Array, sizes: Sequence[int]) -> Array:
    """(series, columns)."""
    total, start = np.repeat(effects[:1], groups.shape[1], axis=0), 1
    for codes, size in zip(groups, sizes, strict=True):
        total += np.where(codes[:, None] >= 0, effects[start + np.maximum(codes, 0)], 0)
        start += size
    return total
