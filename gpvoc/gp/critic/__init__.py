"""The critic: action values fitted to every step, and the belief that follows from them."""
