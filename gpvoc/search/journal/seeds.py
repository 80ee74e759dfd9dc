"""The generator behind a recorded seed, whichever version wrote it."""

import numpy as np

from gpvoc.problem.crn import FIRST_ROUND_SEED, WORD, states_giving, step_generator
from gpvoc.problem.seeds import generator


def recorded_generator(seed: int) -> np.random.Generator:
    return _of_version_2_round(seed) if WORD <= seed < FIRST_ROUND_SEED else step_generator(seed)


def _of_version_2_round(round_seed: int) -> np.random.Generator:
    """Return a generator of version 2, whose blocks of 4 rounds shift by the golden ratio."""
    number, seed = divmod(round_seed, WORD)
    block, place = divmod(number - 1, 4)
    shifts = generator(seed).random((4, 16, 2, 2))
    source = generator(seed + (block + 1 << 64))
    strata = source.random(shifts.shape).argsort(axis=0)[place]
    within = (np.take_along_axis(shifts, strata[None], 0)[0] + (5**0.5 - 1) / 2 * block) % 1
    fillers = source.bit_generator.random_raw((4, 16, 2))[place]
    rng = generator(2 * round_seed)
    rng.bit_generator.state = states_giving((strata + within) / 4, fillers)[0]
    return rng
