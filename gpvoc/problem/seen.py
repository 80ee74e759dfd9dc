"""What the calls to a problem have shown of it. Nothing else keeps these facts."""

from dataclasses import dataclass, field, replace

from gpvoc.errors import warn


@dataclass
class Seen:
    """The traits of a problem that it does not declare. `Dynamics` notes them as calls go by.

    A trait that has been seen stays so for the rest of a search, through all its moves. That one
    has not been seen proves nothing, so the search goes on looking out for it.

    Attributes:
        chance: Whether `transitions` has listed several outcomes for an action, or `step` has
            drawn a random number or has given two results for one action.
        noisy_rollout: Whether the user's `rollout` or base policy has drawn a random number.
        players: The signs of the players who have been to move.
        changed: Whether the simulator has been found to have changed since the last move.
    """

    chance: bool = False
    noisy_rollout: bool = False
    players: set[int] = field(default_factory=set)
    changed: bool = False

    @property
    def opponent(self) -> bool:
        return len(self.players) > 1

    def carried_over(self) -> "Seen":
        """Return a copy for the next root."""
        return replace(self, players=set(self.players), changed=False)

    def note_change(self, evidence: str) -> None:
        """Note that the simulator has changed, and tell the user once for each root."""
        if not self.changed:
            self.changed = True
            warn(f"{evidence}, so the simulator is taken to have changed since an earlier move.")
