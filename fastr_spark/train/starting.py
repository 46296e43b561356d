"""Where the weights start: at random or leading factors, or at an earlier model."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from fastr_spark.model.arrays import Array
from fastr_spark.model.bases.transfer import transfer_matrix
from fastr_spark.model.common_trend import Move
from fastr_spark.model.estimates import CODE, FACTOR_VARIANCES, WEIGHTS
from fastr_spark.model.layout import GLOBAL, Block, Side
from fastr_spark.model.level_noise import level_noise
from fastr_spark.storage.cells import unpack_column
from fastr_spark.train.parallel.module import AdditiveModel
from fastr_spark.train.parallel.tables import Table
from fastr_spark.train.priors.gaussian import Priors, all_sides
from fastr_spark.train.task import WarmStart

# A factor that starts at exactly zero stays there.
_NOISE_BESIDE_LEADING = 0.01


def start_factors(
    state: AdditiveModel, priors: Priors, seed: int, spread: float, leading: Mapping[Side, Array]
) -> None:
    """The side that is solved first starts at zero, and the others at random, constant along l.

    `spread` widens the start, and with it the prior where that is not fixed. A side in `leading`
    starts near those directions.
    """
    order = list(state.tables)
    for prior in all_sides(priors):
        side = prior.side
        blocks = [each.block for each in state.spec.sides[side.term.label]]
        if side.term.factorized and not prior.fixed:
            prior.precisions /= spread**2
        if side.term.factorized and side.block != min(blocks, key=order.index):
            table = state.tables[side.block]
            for levels in table.parts():
                name, seen = f"{side.block}/{side.start}", table.training_weight[levels] > 0
                start = level_noise(table.codes[levels], side.term.dim, seed, name)
                if side in leading:
                    start = leading[side][levels] + _NOISE_BESIDE_LEADING * start
                start *= spread * prior.penalties[0].prior_sd * seen[:, None]
                table.weights[levels, side.columns] = np.tile(start, side.effect.basis.size)


def start_warm(state: AdditiveModel, priors: Priors, warm: WarmStart) -> bool:
    """Carry over every term that the earlier model has too. Returns whether that covers all
    the factorized terms."""
    spec, old = state.spec, warm.spec
    matches: dict[Side, Side] = {}
    for label, sides in spec.sides.items():
        if label in old.sides and old.sides[label][0].term.dim == sides[0].term.dim:
            matches.update(zip(sides, old.sides[label], strict=True))
    for prior in all_sides(priors):
        precisions = warm.estimates.precisions.get(prior.side.name, ())
        if prior.side in matches and len(precisions) == len(prior.precisions) and not prior.fixed:
            prior.precisions[:] = precisions
            prior.follow_dispersion()
    for name in state.constants.keys() & warm.estimates.constants.keys():
        if not spec.response[name].fixed:
            earlier = old.response[name].shift + warm.estimates.constants[name]
            state.constants[name] = spec.response[name].bounded(earlier - spec.response[name].shift)

    arrays = warm.estimates.arrays
    shared = Move.stored(arrays, old.shared).undone(arrays[WEIGHTS]) @ _block_transfer(
        spec.shared, old.shared, matches
    )
    state.replicated_rows(spec.shared)[:] = priors[GLOBAL].centred(shared[None])
    for name, table in state.tables.items():
        sources = {matches[side].block for side in table.block.sides if side in matches}
        for source in sources:
            transfer = _block_transfer(table.block, old.tables[source], matches)
            _load_table(table, state, priors, warm, old.tables[source], transfer)
        table.weights[:] = priors[name].centred(table.weights)
    state.joined_from_tables()
    return all(side in matches for sides in spec.sides.values() for side in sides[1:])


def _block_transfer(block: Block, old: Block, matches: dict[Side, Side]) -> Array:
    """(old width, new width)."""
    matrix = np.zeros((old.width, block.width))
    for side in block.sides:
        if side in matches:
            along_l = transfer_matrix(matches[side].effect.basis, side.effect.basis)
            matrix[matches[side].columns, side.columns] = np.kron(along_l, np.eye(side.term.dim))
    return matrix


def _load_table(
    table: Table, state: AdditiveModel, priors: Priors, warm: WarmStart, old: Block, transfer: Array
) -> None:
    block, carried = table.block, np.abs(transfer).sum(axis=0) > 0
    table.weights[:, carried] = 0
    factors = np.abs(transfer[old.linear_width :, block.linear_width :])
    factors /= np.maximum(factors.sum(axis=0), 1e-30)
    if table.factor_variances.size:
        table.factor_variances[:] = np.diag(priors[block.name].covariance())[block.linear_width :]
    move = Move.stored(warm.estimates.arrays, old)
    for slots, batch in earlier_rows(state, warm, block.name):
        table.weights[slots] += move.undone(unpack_column(batch[WEIGHTS], old.width)) @ transfer
        if table.factor_variances.size and warm.estimates.has_errors:
            variances = unpack_column(batch[FACTOR_VARIANCES], old.factor_width)
            table.factor_variances[slots] = variances @ factors


def earlier_rows(
    state: AdditiveModel, warm: WarmStart, name: str
) -> Iterator[tuple[Array, pa.RecordBatch]]:
    """The earlier model's rows for this rank's levels of a table, with those levels' slots."""
    for file in warm.files[name][state.group.rank] if name in warm.files else ():
        with file.open() as stream:
            for batch in parquet.ParquetFile(stream).iter_batches():
                yield batch[CODE].to_numpy() // state.group.size, batch
