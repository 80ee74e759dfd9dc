"""The Gaussian processes over finished designs: of their payoffs, and of their failures."""
