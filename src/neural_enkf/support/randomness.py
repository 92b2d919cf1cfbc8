"""Random streams that depend on what they are for, never on the order of the calls."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, cycle: int = 0, member: int = 0) -> np.random.Generator:
    key = (zlib.crc32(purpose.encode()), cycle, member)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
