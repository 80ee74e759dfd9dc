"""Built-in rollouts that follow a critic or a base policy, replay known steps, and vary a plan."""
