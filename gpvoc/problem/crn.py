"""Common random numbers: the rollouts of a round share them, and successive rounds stratify them.

Within one rollout they are independent and uniform. Across rounds, the first two numbers of each
step form Latin hypercubes (McKay et al., 1979), of 4 rounds within one of 16. Every number has its
own permutations and its own place within a stratum, so joint events keep their true rates.
"""

from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpvoc.problem.seeds import generator

STRATA = 4  # rounds in a block, and blocks in a hypercube
STEPS = 16  # worked out at a time
WORD = 2**64
FIRST_ROUND_SEED = WORD**2  # journals of version 2 have other rounds below it
MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # of PCG64
INVERSE = pow(MULTIPLIER, -1, WORD**2)

Draw = tuple[int, int]  # a seed, plain or a round's, and a step: the random numbers of one call


def round_seed(seed: int, number: int) -> int:
    """Return the seed of a round, counted from 1. It lies past all plain seeds."""
    return FIRST_ROUND_SEED + number * WORD + seed


def step_generator(seed: int) -> np.random.Generator:
    """Return the generator for a plain seed, or for a round's first step. Journals rely on it."""
    if seed < FIRST_ROUND_SEED:
        return generator(seed)
    set_to(rng := generator(2 * seed), (seed, 0))  # that seed is left only to `rng.spawn`
    return rng


def set_to(rng: np.random.Generator, draw: Draw) -> None:
    """Make a generator give a draw's numbers next."""
    seed, step = draw
    if seed >= FIRST_ROUND_SEED:
        state = _states(seed, step // STEPS)[step % STEPS]
    else:
        state = _pcg(int.from_bytes(blake2b(b"%d %d" % draw, digest_size=16).digest()), 1)
    rng.bit_generator.state = state


def states_giving(halves: NDArray[np.float64], fillers: NDArray[np.uint64]) -> list[dict[str, Any]]:
    """Return PCG64 states whose next two words are made of `[steps, 2, 2]` numbers in [0, 1).

    `random` uses a word and `integers` half of one, so each half is stratified by itself.
    """
    bits = (halves * 2**32).astype(np.uint64)
    words = bits[..., 0] << np.uint64(32) | bits[..., 1]
    return list(map(_state, words.tolist(), fillers.tolist()))


@lru_cache(maxsize=2**10)
def _states(seed: int, stretch: int) -> list[dict[str, Any]]:
    number, seed = divmod(seed - FIRST_ROUND_SEED, WORD)
    cube, place = divmod(number - 1, STRATA**2)
    numbers, fillers = _hypercube(seed + (cube + 1 << 64) + (stretch << 128))
    return states_giving(numbers[place], fillers[place])


@lru_cache(maxsize=2**8)
def _hypercube(seed: int) -> tuple[NDArray[np.float64], NDArray[np.uint64]]:
    """Return the rounds' `[16, STEPS, 2, 2]` numbers, and random bits for the rest of a state."""
    rng = generator(seed)
    coarse, fine, within = rng.random((3, STRATA, STRATA, STEPS, 2, 2))  # [block, round, ...]
    coarse = coarse.argsort(axis=1)
    fine = np.take_along_axis(fine.argsort(axis=0), coarse, axis=1)
    numbers = (STRATA * coarse + fine + within) / STRATA**2
    fillers = rng.bit_generator.random_raw((STRATA**2, STEPS, 2))
    return numbers.reshape(STRATA**2, STEPS, 2, 2), fillers


def _state(words: list[int], fillers: list[int]) -> dict[str, Any]:
    """Return a PCG64 state that gives two words next, by choosing its increment too."""
    first, second = map(_giving, words, fillers)
    if not (second - first * MULTIPLIER) % 2:  # increments are odd
        second = _giving(words[1], fillers[1] ^ 1)
    increment = (second - first * MULTIPLIER) % WORD**2
    return _pcg((first - increment) * INVERSE % WORD**2, increment)


def _pcg(state: int, increment: int) -> dict[str, Any]:
    inner = {"state": state, "inc": increment}
    return {"bit_generator": "PCG64", "state": inner, "has_uint32": 0, "uinteger": 0}


def _giving(word: int, high: int) -> int:
    """Return the state with this high half whose output is `word`."""
    turn = high >> 58
    return high * WORD + (high ^ (word << turn | word >> 64 - turn) % WORD)
