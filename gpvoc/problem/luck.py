"""Random numbers that the rollouts of a round share, and that successive rounds spread evenly.

Within one rollout they are independent and uniform, so every return is as fair as any other. Across
rounds, the first two numbers of each step form Latin hypercubes: a few rounds meet bad, middling
and good luck in its true shares, where independent ones would need many.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from gpvoc.problem.seeds import generator

STRATA = 4  # rounds in a block
STEPS = 16  # worked out at a time
GOLDEN = (5**0.5 - 1) / 2  # the shift within a stratum from block to block
WORD = 2**64
MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # of PCG64
INVERSE = pow(MULTIPLIER, -1, WORD**2)


def round_seed(seed: int, number: int) -> int:
    """The seed of a round, counted from 1. It lies past all plain seeds."""
    return number * WORD + seed


def step_generator(seed: int) -> np.random.Generator:
    """For a plain seed, or for the first step of a round. Journals rely on this mapping."""
    return generator(seed) if seed < WORD else next(streams(seed))


def streams(seed: int, first: int = 0) -> Iterator[np.random.Generator]:
    """One generator again and again, each time set to the numbers of a round's next step."""
    rng = generator(2 * seed + first)  # that seed is left only to `rng.spawn`
    for step in count(first):
        rng.bit_generator.state = _states(seed, step // STEPS)[step % STEPS]
        yield rng


@lru_cache(maxsize=2**10)
def _states(seed: int, stretch: int) -> list[dict[str, Any]]:
    number, seed = divmod(seed, WORD)
    block, place = divmod(number - 1, STRATA)
    # `random` uses a word and `integers` half of one, so each half is spread by itself.
    shape = (STRATA, STEPS, 2, 2)
    shifts = generator(seed + (stretch << 128)).random(shape)
    rng = generator(seed + (stretch << 128) + (block + 1 << 64))
    strata = rng.random(shape).argsort(axis=0)[place]
    within = (np.take_along_axis(shifts, strata[None], 0)[0] + GOLDEN * block) % 1
    halves = ((strata + within) * (2**32 / STRATA)).astype(np.uint64)
    words = halves[..., 0] << np.uint64(32) | halves[..., 1]
    fillers = rng.bit_generator.random_raw((STRATA, STEPS, 2))[place]
    return list(map(_state, words.tolist(), fillers.tolist()))


def _state(words: list[int], fillers: list[int]) -> dict[str, Any]:
    """PCG64 has freedom enough, in its state and its increment, to give any two words next."""
    first, second = map(_giving, words, fillers)
    if not (second - first * MULTIPLIER) % 2:  # increments are odd
        second = _giving(words[1], fillers[1] ^ 1)
    increment = (second - first * MULTIPLIER) % WORD**2
    state = {"state": (first - increment) * INVERSE % WORD**2, "inc": increment}
    return {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}


def _giving(word: int, high: int) -> int:
    """The state with this high half whose output is `word`."""
    turn = high >> 58
    return high * WORD + (high ^ (word << turn | word >> 64 - turn) % WORD)
