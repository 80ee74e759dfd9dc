"""Where candidates come from: a list, a grid of named choices, or walks through any problem."""
