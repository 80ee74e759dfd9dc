"""For games and puzzles: what the paper's tree gains from proofs and from RAVE.

The leaves are the root's actions, and UCT searches below them. `cutter.py` puts the parts together.
Playouts inform the prior through RAVE (`rave.py`). If the problem lists its transitions,
`prover.py` explores them beside the rollouts (`expansion.py`) and keeps bounds on the true values
(`proofs.py`), which the cut respects (`proven_cut.py`). A guide beside noisy rollouts informs the
prior in place of RAVE and proofs (`guided_cut.py`).
"""
