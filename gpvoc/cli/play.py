"""The command `gpvoc plan`, which plays one episode."""

import json
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gpvoc.cli.episodes import Episode
from gpvoc.planner import Planner
from gpvoc.search.decision import Decision, shown_actions


def play(
    name: str, episode: Episode, planner: Planner, budget: int, max_steps: int, as_json: bool
) -> None:
    console = Console(quiet=as_json, highlight=False, markup=False)
    steps: list[dict[str, Any]] = []
    search = planner.search(episode.state)
    while not episode.done and len(steps) < max_steps:
        if steps:
            search.advance(episode.state)
        board = Text.from_ansi(episode.board())
        console.print(Text(f"\nMove {len(steps) + 1}", "bold"), board, sep="\n")
        decision = planner.plan(search, budget, progress=Console(stderr=True).is_terminal)
        console.print(_table(decision, episode))
        spent = f"rollouts: {decision.rollouts}, stopped: {decision.stopped}"
        console.print(f"Take {episode.name(decision.action)} ({spent})")
        steps.append(
            {"board": board.plain, **_record(decision), "reward": episode.act(decision.action)}
        )

    board = Text.from_ansi(episode.board())
    total, rollouts = (sum(step[field] for step in steps) for field in ("reward", "rollouts"))
    console.print(
        Text("\nEnd" if episode.done else "\nStopped by --max-steps", "bold"), board, sep="\n"
    )
    console.print(f"Return {total:.6g} (moves: {len(steps)}, rollouts: {rollouts})")
    if as_json:
        summary = {"return": total, "rollouts": rollouts, "finished": bool(episode.done)}
        print(json.dumps({"problem": name, **summary, "board": board.plain, "steps": steps}))


def _table(decision: Decision, episode: Episode) -> Table:
    table = Table("action", "value", "P(best)", box=box.SIMPLE_HEAD, show_edge=False)
    shown = shown_actions(decision)
    for action, value in ((a, v) for a, v in decision.values.items() if a in shown):
        chance = f"{decision.prob_best[action]:.2f}" if decision.prob_best else "-"
        style = "bold" if action == decision.action else None
        table.add_row(Text(episode.name(action)), f"{value:.4g}", chance, style=style)
    return table


def _record(decision: Decision) -> dict[str, Any]:
    chances = decision.prob_best or {}
    return {
        "action": decision.action,
        "actions": [
            {"action": a, "value": v, "prob_best": chances.get(a)}
            for a, v in decision.values.items()
        ],
        "rollouts": decision.rollouts,
        "model_calls": decision.model_calls,
        "stopped": decision.stopped,
    }
