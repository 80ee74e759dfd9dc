"""Designs that can be measured cheaply and roughly as well as in full.

A cheap result is called a *preview* here. It can never be the answer, so it is worth only what it
saves or gains in the full result that may follow it. `value.py` has that value, and `prospects.py`
takes its terms from the posterior. `choice.py` picks the next trial by it, and `frontier.py` keeps
the trials. The model is in `gp/fidelity_kernel.py`.
"""
