"""What a `ChoiceTree` declares: its choices, what is forbidden, and its features."""
