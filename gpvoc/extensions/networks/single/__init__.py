"""The search of one root of an `MDP`, where states may recur and steps may have chance."""
