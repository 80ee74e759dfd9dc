"""Learning from every step of every rollout."""
