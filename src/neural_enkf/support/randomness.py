"""Random streams that depend on what they are for, never on the order of the calls."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, cycle: int = 0, member: int = 0) -> np.random.Generator:
    """Return a new generator. The same arguments give the same stream, and others an independent one.

    Args:
        seed: The seed of the whole run.
        purpose: A name for what is drawn. A change to its spelling changes the results.
        cycle: The assimilation cycle, if each needs a stream of its own.
        member: The member's number, if each needs a stream of its own.
    """
    purpose_number = zlib.crc32(purpose.encode())  # unlike `hash`, it is the same in every process
    sequence = np.random.SeedSequence(seed, spawn_key=(purpose_number, cycle, member))
    return np.random.default_rng(sequence)
