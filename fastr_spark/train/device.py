"""A minibatch's forward and backward pass in torch, for a worker that Spark gave a GPU.

The level tables stay in host memory; only the rows that a minibatch looked up go to the device.
"""

import numpy as np
import torch

from fastr_spark.spec.arrays import Array
from fastr_spark.train.design import Chunk


class DevicePass:
    def __init__(self, weights: Array, device: str) -> None:
        self.device = device
        self.weights = torch.tensor(weights, device=device, requires_grad=True)

    def forward(self, chunk: Chunk, terms: Array) -> torch.Tensor:
        """(rows,): what `kernels.predict` gives."""
        index, base = (self._tensor(each.astype(np.int64)) for each in (chunk.index, chunk.base))
        value, eta = self._tensor(chunk.value), torch.zeros(len(chunk), device=self.device)
        for slot, _, dim, count, sides, _, *places in terms.tolist():
            lanes = torch.arange(count, device=self.device)[:, None]
            product, offsets = value[slot + lanes[:, 0] // dim], index[slot] * dim + lanes
            for block, start in zip(places[0 : 3 * sides : 3], places[1::3], strict=False):
                product = product * self.weights[base[block] + start + offsets]
            eta = eta + product.sum(dim=0)
        return eta

    def backward(self, eta: torch.Tensor, slope: Array) -> None:
        torch.autograd.backward(eta, self._tensor(slope))

    def gradient(self) -> Array:
        grad = self.weights.grad
        return np.zeros(len(self.weights), np.float32) if grad is None else grad.cpu().numpy()

    def _tensor(self, values: Array) -> torch.Tensor:
        return torch.from_numpy(values).to(self.device)
