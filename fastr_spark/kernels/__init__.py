"""The compiled inner loops.

Rows of a minibatch are described by four arrays:

- `index`, `value` (slots, rows): the non-zero basis functions of every term;
- `weights` (flat): the replicated weights, then the table rows that the minibatch looked up;
- `base` (blocks, rows): where in `weights` each row's level starts.

`pieces` describes the terms; see `PIECE`. Positions are unsigned, which spares numba its checks for
negative indices.
"""

from fastr_spark.kernels.adam import adam_rows, row_room
from fastr_spark.kernels.clicks import add_linked, keep_best, solve_click_levels, strongest_links
from fastr_spark.kernels.inverses import invert_levels
from fastr_spark.kernels.pieces import PIECE, cut_term
from fastr_spark.kernels.routing import (
    add_rows,
    claim_positions,
    deduplicate,
)
from fastr_spark.kernels.rows import backpropagate, predict
from fastr_spark.kernels.sparse import (
    add_cross_product,
    add_half_gram,
    add_normal_product,
    add_quadratic_forms,
    add_squared_products,
    add_transposed_product,
)

__all__ = [
    "PIECE",
    "adam_rows",
    "add_cross_product",
    "add_half_gram",
    "add_linked",
    "add_normal_product",
    "add_quadratic_forms",
    "add_rows",
    "add_squared_products",
    "add_transposed_product",
    "backpropagate",
    "claim_positions",
    "cut_term",
    "deduplicate",
    "invert_levels",
    "keep_best",
    "predict",
    "row_room",
    "solve_click_levels",
    "strongest_links",
]
