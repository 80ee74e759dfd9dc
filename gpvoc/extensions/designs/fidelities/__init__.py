"""Designs that can be measured cheaply and roughly as well as in full.

A cheap result is called a *preview* here. It can never be the answer, so it is worth only what it
saves or gains in the full result that may follow it. Read in this order:

1. `value.py`: a preview's value for its cost.
2. `prospects.py`: its terms, from the GP of `gp/fidelity_kernel.py`. `one_outcome.py` and
   `several_outcomes.py` turn them into gains.
3. `choice.py`: the next trial, within what `core/purse.py` allows.
4. `frontier.py`: the trials so far, and the initial design.

Cheap fidelities are numbered from 0, and `FULL` is -1. So of an array by fidelity, `x[FULL]` is the
last entry, and `x[:FULL]` has the cheap ones.
"""
