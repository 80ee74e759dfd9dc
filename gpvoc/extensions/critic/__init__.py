"""The critic, for simulators with rewards along the way.

A rollout's return is one noisy number, but each of its steps shows a reward and a transition. The
*critic* is an estimate of the action values Q(s, a), which fitted Q-iteration learns from all those
steps. It has two uses. It is the policy of later rollouts, and it is the prior of a GP over the
root's actions, which are the search's leaves.

The critic may be wrong. So a steady share of the trials are *audit rollouts*, which follow it to
the end of the episode on fresh random numbers. Their returns are the data of that GP. The other
trials explore, to give the critic better steps to learn from.

Read the package in this order:

1. `frontier.py` is what the search's loop calls.
2. `root_critic.py` decides what each trial is for, and what is believed of the root's actions.
3. `audit.py` has the equations of that belief, and `belief.py` has those of its prior.
   `audit_rollouts.py` hands out the audit rollouts and keeps their returns.
4. `agent.py` keeps the steps and the fitted critic, from trial to trial and from move to move.
5. `learning/` fits the critic, and `rollouts/` plays under it. `experience.py` has the records that
   pass between the two.
6. `continuous/` is the frontier for an `Interval` of actions at the root.

`config.py` has the settings that experiments change. `greedy_policy.py` makes a base policy out of
an earlier search's critic.

A *choice* is the position of an action among those of its state. A *sign* is 1 for the player who
maximises and -1 for the one who minimises, and a *gain* is a return or a value times that sign. The
rollouts of one *round* have common random numbers.
"""
