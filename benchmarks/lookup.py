"""One training step on a row-sharded table, on 2 ranks: look up, send gradients back, update.

`python -m benchmarks.lookup ours` or `torchrec` prints milliseconds a step, by table size.
Each side imports only its own library, since TorchRec needs an environment of its own.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist

SIZES = (100_000, 1_000_000, 10_000_000)
# TorchRec needs a multiple of four.
WIDTH = 52
ROWS_A_RANK = 16_384
STEPS = 60


def ours(levels: int, rank: int) -> Callable[[np.ndarray], None]:
    from fastr_spark import kernels
    from fastr_spark.train.parallel.group import Group
    from fastr_spark.train.parallel.routes import Route, distinct_codes

    group, count = Group(rank, 2), levels // 2
    weights, moments = np.ones((count, WIDTH), np.float32), np.ones((count, 2, WIDTH), np.float32)
    powers, no_curves = np.ones((count, 2), np.float32), np.zeros((0, WIDTH), np.float32)

    def step(ids: np.ndarray) -> None:
        route = Route(ids.astype(np.int32), levels, group)
        rows, slope = (
            route.fetch(weights).take(route.inverse, axis=0),
            np.zeros((route.count, WIDTH), np.float32),
        )
        kernels.add_rows(slope, route.inverse, rows)
        slots, inverse = distinct_codes(route.slots, count)
        merged, shares = np.zeros((len(slots), WIDTH), np.float32), np.zeros(len(slots), np.float32)
        kernels.add_rows(merged, inverse, route.send(slope))
        kernels.adam_rows(
            weights,
            moments,
            powers,
            slots,
            merged,
            np.zeros_like(merged),
            shares,
            no_curves,
            no_curves,
            0.01,
            kernels.row_room(WIDTH),
        )

    return step


def torchrec(levels: int, rank: int) -> Callable[[np.ndarray], None]:
    import torchrec as rec
    from fbgemm_gpu.split_embedding_configs import EmbOptimType
    from torchrec.distributed import DistributedModelParallel
    from torchrec.distributed.embeddingbag import EmbeddingBagCollectionSharder
    from torchrec.distributed.sharding_plan import construct_module_sharding_plan, row_wise
    from torchrec.distributed.types import ShardingPlan

    config = rec.EmbeddingBagConfig(
        name="table", embedding_dim=WIDTH, num_embeddings=levels, feature_names=["id"]
    )
    tables = rec.EmbeddingBagCollection([config], device=torch.device("meta"))
    # Its fused Adam has no CPU kernel, and Adagrad is the nearest that has.
    sharder = EmbeddingBagCollectionSharder(
        fused_params={"optimizer": EmbOptimType.EXACT_ADAGRAD, "learning_rate": 0.01}
    )
    plan = construct_module_sharding_plan(
        tables,
        {"table": row_wise()},
        sharder=sharder,
        local_size=2,
        world_size=2,
        device_type="cpu",
    )
    # On a CPU the plan defaults to the dense kernel, whose cost grows with the table.
    plan["table"].compute_kernel = "fused"
    model = DistributedModelParallel(
        tables, device=torch.device("cpu"), plan=ShardingPlan({"": plan}), sharders=[sharder]
    )
    lengths = torch.ones(ROWS_A_RANK, dtype=torch.int32)

    def step(ids: np.ndarray) -> None:
        rows = model(
            rec.KeyedJaggedTensor(keys=["id"], values=torch.from_numpy(ids), lengths=lengths)
        ).values()
        rows.backward(rows.detach())

    return step


def run_rank(rank: int, library: str, meeting: str) -> None:
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{meeting}/store", rank=rank, world_size=2)
    random, found = np.random.default_rng(rank), {}
    for levels in SIZES:
        step, times = {"ours": ours, "torchrec": torchrec}[library](levels, rank), []
        for ids in random.integers(levels, size=(STEPS, ROWS_A_RANK)):
            started = time.perf_counter()
            step(ids)
            times.append(time.perf_counter() - started)
        found[levels] = 1000 * float(np.median(times))
    if rank == 0:
        print(json.dumps(found))
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(run_rank, (sys.argv[1], folder), nprocs=2)
