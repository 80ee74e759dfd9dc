"""For a costly evaluator of states, with or without a guide to the actions."""
