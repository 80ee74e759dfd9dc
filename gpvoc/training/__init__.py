"""What the GP is trained on: returns, payoffs, Bellman targets, or evaluations."""
