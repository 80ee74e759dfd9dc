"""The loop: trials, their results on disk, executors, and the decision."""
