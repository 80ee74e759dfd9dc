"""A generator for each seed, several times sooner than `default_rng` makes one."""

from hashlib import shake_128
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike, NDArray


class _HashedSeed(ISpawnableSeedSequence):
    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._spawner: np.random.SeedSequence | None = None

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        return np.frombuffer(shake_128(b"%d" % self._seed).digest(8 * n_words), dtype, n_words)

    def spawn(self, n_children: int) -> list[Any]:
        self._spawner = self._spawner or np.random.SeedSequence(self._seed)
        return self._spawner.spawn(n_children)


def generator(seed: int) -> np.random.Generator:
    """Return a seed's generator. Journals find states again by it, so it must never change."""
    return np.random.Generator(np.random.PCG64(_HashedSeed(seed)))  # type: ignore[arg-type]
