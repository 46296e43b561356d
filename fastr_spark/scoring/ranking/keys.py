"""Which key of a model holds the items, which the users, and how their weights enter a list."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from fastr_spark.errors import FaStRError, suggestion
from fastr_spark.formula.terms import Variable, columns_of, key_text
from fastr_spark.model.arrays import Array
from fastr_spark.model.layout import Block, ModelSpec
from fastr_spark.model.parts import recollection_of
from fastr_spark.storage.fitted import Fitted


def item_block(spec: ModelSpec, item: str | None) -> Block:
    """The table to rank. By default it is that of the first factorized term's second key."""
    if item is None:
        partners = [each.term.keys[1][0].column for each in spec.effects if each.term.factorized]
        if not partners:
            raise FaStRError(
                "This model has no fz or vf term, so name the items' column with itemCol."
            )
        item = partners[0]
    blocks = {
        b.key[0].column.lower(): b
        for b in spec.tables.values()
        if b.key == (Variable(b.key[0].column),)
    }
    if item.lower() not in blocks:
        raise FaStRError(f"{item!r} is not a key of the model. {suggestion(item, blocks)}")
    return blocks[item.lower()]


def user_block(spec: ModelSpec, item: Block, name: str | None) -> Block:
    """The key whose past `exclude` describes: as named, or else the only one that it can be."""
    others = [block for block in spec.tables.values() if item.key[0] not in block.key]
    if name:
        found = [
            block
            for block in others
            if [each.column.lower() for each in block.key] == [name.lower()]
        ]
    else:
        terms = [effect.term for effect in spec.effects if item.key in effect.term.keys]
        found = [
            block for block in others if any(block.key in term.keys for term in terms)
        ] or others
    if len(found) != 1:
        keys = ", ".join(key_text(block.key) for block in others) or "none"
        raise FaStRError(
            f"For exclude, name the users' key with userCol. The other keys are: {keys}."
        )
    return found[0]


def is_linear_in(spec: ModelSpec, block: Block) -> bool:
    """Not if the item is also part of a pair key, a covariate or a series."""
    if not recollection_of(spec).ranks(block):
        return False
    others = list(spec.series.key) if spec.series else []
    for effect in spec.effects:
        others += [variable for key in effect.term.keys if key != block.key for variable in key]
        others += [each.variable for each in effect.basis.inputs]
    return block.key[0].column not in columns_of([each.column for each in others], spec.derived)


def directions(fitted: Fitted, block: Block, k: int) -> Callable[[Array], Array]:
    """For `similar`: from a table's weights to its factors, with a length of 1. They are in the
    reported frame, in which the two sides weigh alike. A curve counts as much as a constant."""
    if not block.factor_width or k < 1:
        name = block.key[0].column
        raise FaStRError(f"similar needs k of 1 or more, and an fz or vf term of {name}.")
    sides = [(each, each.effect.basis.size) for each in block.sides if each.term.factorized]
    arrays = fitted.estimates.arrays
    turn = linalg.block_diag(
        *(
            np.kron(np.eye(size), arrays[f"rotation/{each.name}"]) / size**0.5
            for each, size in sides
        )
    )

    def turned(weights: Array) -> Array:
        vectors = weights[:, block.linear_width :] @ turn
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)

    return turned
