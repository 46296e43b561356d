"""Random numbers that depend on a level's code, and so not on the number of workers."""

import zlib

import numpy as np

from fastr_spark.model.arrays import Array


def level_noise(codes: Array, width: int, seed: int, purpose: str) -> Array:
    """(levels, width), uniform with mean 0 and variance 1, by the SplitMix64 hash."""
    stream = np.random.SeedSequence([seed % 2**64, zlib.crc32(purpose.encode())])
    result = np.empty((len(codes), width), np.float32)
    for column, offset in enumerate(stream.generate_state(width, np.uint64)):
        bits = codes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        result[:, column] = ((bits >> np.uint64(40)) / 2.0**24 - 0.5) * 12**0.5
    return result
