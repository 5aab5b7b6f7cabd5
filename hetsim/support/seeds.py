"""Seeds that follow from another seed."""

import numpy as np


def derived_seed(seed: int, *path: int) -> int:
    """A seed whose stream is independent of that of any other path. It has 53 bits, which JSON keeps whole."""
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)[0]) >> 11
