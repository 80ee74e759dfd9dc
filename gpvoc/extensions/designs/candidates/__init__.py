"""Where candidates come from: a list, a grid of choices, a constrained region, or any problem."""
