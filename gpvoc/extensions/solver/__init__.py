"""The solver, for games and puzzles: proofs and RAVE, added to the paper's search.

The leaves are the root's actions, and UCT searches below them. Read the package in this order:

1. `cutter.py` puts the parts together.
2. `rave.py` sets the leaves' prior means from the moves that did well later in the playouts.
3. If the problem lists its transitions, `prover.py` explores them beside the rollouts. `proofs.py`
   derives bounds on the true values from them, `expansion.py` chooses the states to explore next,
   and `proven_cut.py` holds the leaves within those bounds.
4. If there is a guide, `guided_cut.py` takes the prior means from it, in place of RAVE and proofs.

A *puzzle* is a problem in which neither chance nor a second player has been seen. A *choice* is the
position of an action among those of its state. A *sign* is 1 for the player who maximises, and -1
for the one who minimises.
"""
