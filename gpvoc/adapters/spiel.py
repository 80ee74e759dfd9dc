"""OpenSpiel games."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pyspiel

from gpvoc.errors import ProblemError
from gpvoc.problem.mdp import MDP, Transition, draw_outcome

MAX_OUTCOMES = 10_000  # of the chance events that follow one move
# In these games no rule looks back, so what can happen next depends on the position alone. In any
# other, such as chess with its repetitions or Go with its ko, the moves so far may matter too.
MEMORYLESS = {
    *("2048", "breakthrough", "clobber", "connect_four", "dots_and_boxes", "havannah", "hex"),
    *("mancala", "mnk", "nim", "othello", "pentago", "pig", "tic_tac_toe", "y"),
}


class Position:
    """A `pyspiel.State` that no one changes, equal to those that have the same future."""

    __slots__ = ("_key", "_memoryless", "_source", "actions", "score", "state")

    def __init__(self, state: pyspiel.State, source: object = None) -> None:
        self._source = source  # in some games, a clone points into the state that it came from
        self.state = state
        self.actions = state.legal_actions()
        self.score = state.player_return(0)
        self._key: Hashable = None
        if isinstance(source, Position):
            self._memoryless: bool = source._memoryless
        else:
            self._memoryless = state.get_game().get_type().short_name in MEMORYLESS

    def __reduce__(self) -> tuple[Any, ...]:
        return Position, (self.state,)

    def key(self) -> Hashable:
        if self._key is None:  # playouts never need it
            state = self.state
            past = state.move_number() if self._memoryless else state.history_str()
            self._key = (str(state), state.current_player(), past, *self.actions)
        return self._key

    def __hash__(self) -> int:
        return hash(self.key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Position) and self.key() == other.key()

    def __repr__(self) -> str:
        return f"Position({str(self.state)!r}, move {self.state.move_number()})"

    def __str__(self) -> str:
        return str(self.state)


class SpielGame(MDP):
    """An OpenSpiel game as a problem. Chance nodes are folded into the move before them."""

    _copies_states = True

    def __init__(self, game: pyspiel.Game | str) -> None:
        if isinstance(game, str):
            if game.partition("(")[0] not in pyspiel.registered_names():
                raise ProblemError(
                    f"OpenSpiel has no game {game!r}; see pyspiel.registered_names()."
                )
            game = pyspiel.load_game(game)
        self.game = game
        kind = game.get_type()
        if reason := _unsupported(game):
            raise ProblemError(f"cannot plan in {kind.short_name}: {reason}.")
        self._chancy = kind.chance_mode != pyspiel.GameType.ChanceMode.DETERMINISTIC
        if kind.reward_model == pyspiel.GameType.RewardModel.TERMINAL:
            self.return_bounds = game.min_utility(), game.max_utility()
        if not kind.provides_observation_tensor:
            self.features = None  # type: ignore[assignment]

    def start(self, rng: np.random.Generator) -> Position:
        """Return a new game, after any opening deal or roll."""
        return Position(_roll(self.game.new_initial_state(), rng))

    def snapshot(self, state: Position | pyspiel.State) -> Position:
        if isinstance(state, Position):
            return state
        replayed = _replayed(_native(state))
        return Position(state.clone(), state) if replayed is None else Position(replayed)

    def actions(self, state: Position) -> list[int]:
        return state.actions if isinstance(state, Position) else _native(state).legal_actions()

    def player(self, state: Position) -> int:
        return max(_native(state).current_player(), 0)

    def features(self, state: Position) -> list[float]:
        return _native(state).observation_tensor(0)

    def step(
        self, state: Position, action: int, rng: np.random.Generator
    ) -> tuple[Position, float]:
        state = self.snapshot(state)
        child = state.state.child(action)
        after = Position(_roll(child, rng) if self._chancy else child, state)
        return after, after.score - state.score

    def transitions(self, state: Position, action: int) -> list[Transition]:
        state = self.snapshot(state)
        outcomes = []
        unresolved = [(1.0, state.state.child(action))]
        for probability, child in unresolved:  # the list grows as the loop runs
            if not (self._chancy and child.is_chance_node()):
                after = Position(child, state)
                outcomes.append((probability, after, after.score - state.score))
            elif len(unresolved) < MAX_OUTCOMES:
                unresolved += [
                    (probability * p, child.child(event)) for event, p in child.chance_outcomes()
                ]
            else:
                raise ProblemError(
                    f"move {action} is followed by over {MAX_OUTCOMES:,} chance outcomes."
                )
        return outcomes

    def identity(self) -> Any:
        return str(self.game)


def _native(state: Position | pyspiel.State) -> pyspiel.State:
    """Return the `pyspiel.State`, to read from but not to keep."""
    if isinstance(state, Position):
        return state.state
    if not isinstance(state, pyspiel.State):
        raise ProblemError(f"the state is {state!r}; expected a pyspiel.State.")
    if state.is_chance_node():
        raise ProblemError("the state is a chance node; apply one of its chance_outcomes() first.")
    return state


def _replayed(state: pyspiel.State) -> pyspiel.State | None:
    """Return a copy that owes nothing to the original; None if that did not start a game."""
    copy = state.get_game().new_initial_state()
    for action in state.history():
        if action not in copy.legal_actions():
            return None
        copy.apply_action(action)
    return (
        copy if (str(copy), copy.legal_actions()) == (str(state), state.legal_actions()) else None
    )


def _roll(state: pyspiel.State, rng: np.random.Generator) -> pyspiel.State:
    while state.is_chance_node():
        state.apply_action(
            draw_outcome([(p, event) for event, p in state.chance_outcomes()], rng)[1]
        )
    return state


def _unsupported(game: pyspiel.Game) -> str | None:
    kind = game.get_type()
    types = pyspiel.GameType
    if kind.dynamics != types.Dynamics.SEQUENTIAL:
        return "its players move simultaneously, and gpvoc needs them to take turns"
    if kind.information != types.Information.PERFECT_INFORMATION:
        return "it has imperfect information, so a search would see what is hidden"
    if game.num_players() > 2:
        return f"it has {game.num_players()} players, and gpvoc handles one or two"
    if game.num_players() == 2 and kind.utility not in (
        types.Utility.ZERO_SUM,
        types.Utility.CONSTANT_SUM,
    ):
        return "it is not zero-sum"
    if kind.chance_mode == types.ChanceMode.SAMPLED_STOCHASTIC:
        return "it draws its chance events itself and does not list them"
    return None
