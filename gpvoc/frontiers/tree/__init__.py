"""Leaves in a UCT forest, at a fixed depth or growing. This is the paper's frontier."""
