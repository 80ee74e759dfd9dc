"""The problems that the scripts measure on, with the truth that judges them."""
