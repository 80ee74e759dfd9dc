"""The planners and optimisers that gpvoc is compared with."""
