"""Continuous actions: the root offers an `Interval`, and the leaves are points in it.

A GP over the interval predicts the value of every first action. Below the root, the critic chooses
among a grid of actions. Read `frontier.py` first, then `values.py`, which says what the GP is
trained on, and `surface.py`, which has its equations.
"""
