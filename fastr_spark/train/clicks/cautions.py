"""What a fit of clicks warns of."""

from collections.abc import Collection, Sequence

from fastr_spark.formula.terms import AGAIN, POPULAR
from fastr_spark.holdout.rivals import OWN_PAST
from fastr_spark.model.estimates import Baseline
from fastr_spark.train.clicks.blend import MODEL

_CLEAR_LEAD, _ENOUGH_USERS = 1.2, 150


def click_cautions(
    baselines: Sequence[Baseline], kinds: Collection[str], is_checked: bool, strays: int
) -> list[str]:
    found = _of_rivals(baselines, kinds)
    if not is_checked:
        found = [
            "Too few events were held out, or `maxIter` is too low, to choose the settings by, "
            "so they are the starting ones."
        ]
    if strays:
        found.append(
            f"{strays:,} events come long after all the others, and count as if they came with the "
            "last of those. Check their times."
        )
    return found


def _of_rivals(baselines: Sequence[Baseline], kinds: Collection[str]) -> list[str]:
    """Where one beats a formula that has no term to follow it."""
    own = {(each.held_out, each.metric): each.score for each in baselines if each.method == MODEL}
    found = {}
    for each in baselines:
        kind = AGAIN if each.method == OWN_PAST or "repeats" in each.metric else POPULAR
        ours = own[each.held_out, each.metric]
        if kind not in kinds and each.rows >= _ENOUGH_USERS and each.score > _CLEAR_LEAD * ours:
            found[kind] = (
                f"On held-out events, lists by {each.method} have an {each.metric} of "
                f"{each.score:.3f}, and this model's have {ours:.3f}. Add {kind}() to the formula, "
                "or give userCol and itemCol instead of one."
            )
    return list(found.values())
