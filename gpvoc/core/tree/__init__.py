"""The paper's search tree: UCT trees, a cut through them, and the back-up of values above it."""
