"""The weights that every worker holds."""

import numpy as np
import torch
from torch import nn

from fastr_spark.imports import collector_paused
from fastr_spark.spec.arrays import Array
from fastr_spark.train.group import Group


class _Weights(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(size, dtype=torch.float64))

    def forward(self, slope: torch.Tensor) -> torch.Tensor:
        """The objective to first order; the kernels have already summed the rows into `slope`."""
        return self.weights @ slope


class ReplicatedWeights:
    """One module under `DistributedDataParallel`, which sums its gradient over the workers."""

    def __init__(self, size: int, group: Group) -> None:
        self.group = group
        self.values: Array = np.zeros(size)
        self.module = _Weights(size).to(group.device)
        self.parallel: nn.Module = self.module
        if group.size > 1:
            with collector_paused():  # DDP imports torch's compiler.
                self.parallel = nn.parallel.DistributedDataParallel(
                    self.module, process_group=group.handle
                )

    def gradient(self, local_slope: Array) -> Array:
        weights = self.module.weights
        weights.data, weights.grad = torch.from_numpy(self.values).to(weights.device), None
        with torch.enable_grad():
            slope = torch.as_tensor(local_slope, dtype=torch.float64, device=weights.device)
            self.parallel(slope).backward()
        assert weights.grad is not None
        # DDP averages, and the objective is a sum.
        return weights.grad.cpu().numpy() * self.group.size
