"""Run by test_journal.py: a search whose states and action order depend on the hash seed."""

import os
import signal
import sys

import gpvoc


class Picnic(gpvoc.MDP):
    def actions(self, basket):
        return list({"figs", "brie", "rye", "ham", "tea"} - basket) if len(basket) < 3 else []

    def transitions(self, basket, food):
        return [(1.0, basket | {food}, 0.0)]

    def payoff(self, basket, rng):
        print(*sorted(basket), rng.random(), flush=True)
        self.left -= 1
        if not self.left:
            os.kill(os.getpid(), signal.SIGKILL)
        return float(sum(map(len, basket)))


if __name__ == "__main__":
    picnic = Picnic()
    picnic.left = int(sys.argv[2])
    planner = gpvoc.Planner(picnic, journal_ignores=["Picnic.left"])
    planner.plan(frozenset(), 12, journal=sys.argv[1])
