"""Built-in rollouts that follow a critic, replay what is known, and improve a plan."""
