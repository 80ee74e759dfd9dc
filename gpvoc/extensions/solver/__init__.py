"""For games and puzzles: a frontier that grows where the rollouts go, and proves what it can.

The paper fixes the depth of the leaves. `frontier.py` starts at the root's actions and splits a
leaf once it has earned that (`growth.py`). Playouts inform the prior through RAVE (`rave.py`). If
the problem lists its transitions, `prover.py` explores them beside the rollouts (`expansion.py`)
and keeps bounds on the true values (`proofs.py`), which the cut respects (`proven_cut.py`).
A guide beside noisy rollouts informs the prior in place of RAVE and proofs (`guided_cut.py`).
"""
