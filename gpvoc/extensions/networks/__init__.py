"""For value and policy networks: a search that evaluates no state twice.

A network gives the same answer each time, so nothing is learnt by repeats. `nodes.py` keeps the
states looked at, and `backup.py` passes normal beliefs from their evaluations up to the root. The
root's actions are the leaves of `frontier.py`; below the chosen one, a descent finds the state
whose evaluation would tell the most. `calibration.py` and `trend.py` learn how far to trust them.
"""
