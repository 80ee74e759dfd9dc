"""Monte Carlo tree search that spends each rollout by its value of computation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpvoc import adapters, envs, policies, view
    from gpvoc.core.knowledge import KnowledgeState
    from gpvoc.core.policies.base import Policy
    from gpvoc.core.voc.acquisition import DiscreteKnowledgeGradient
    from gpvoc.core.voc.knowledge_gradient import knowledge_gradient
    from gpvoc.core.voc.ross import ross_bound
    from gpvoc.errors import (
        DataError,
        GpvocError,
        GpvocWarning,
        JournalError,
        ProblemError,
        RolloutError,
    )
    from gpvoc.extensions.networks.batch.decision import BatchDecision
    from gpvoc.extensions.networks.batch.planner import BatchPlanner
    from gpvoc.gp.fit import fit_prior
    from gpvoc.gp.prior import Prior
    from gpvoc.planner import Planner
    from gpvoc.problem.interval import Interval
    from gpvoc.problem.mdp import MDP
    from gpvoc.problem.measurement import Measurement
    from gpvoc.search.decision import Decision
    from gpvoc.search.search import Search
    from gpvoc.search.trial import Trial

__version__ = "0.2.0"
__all__ = [
    "MDP",
    "BatchDecision",
    "BatchPlanner",
    "DataError",
    "Decision",
    "DiscreteKnowledgeGradient",
    "GpvocError",
    "GpvocWarning",
    "Interval",
    "JournalError",
    "KnowledgeState",
    "Measurement",
    "Planner",
    "Policy",
    "Prior",
    "ProblemError",
    "RolloutError",
    "Search",
    "Trial",
    "adapters",
    "envs",
    "fit_prior",
    "knowledge_gradient",
    "policies",
    "ross_bound",
    "view",
]

# Names load on first use, because importing torch takes seconds and `gpvoc --help` needs none.
_HOMES = {
    "MDP": "problem.mdp",
    "Interval": "problem.interval",
    "Measurement": "problem.measurement",
    "Planner": "planner",
    "BatchPlanner": "extensions.networks.batch.planner",
    "BatchDecision": "extensions.networks.batch.decision",
    "Policy": "core.policies.base",
    "KnowledgeState": "core.knowledge",
    "Search": "search.search",
    "Decision": "search.decision",
    "Trial": "search.trial",
    "Prior": "gp.prior",
    "fit_prior": "gp.fit",
    "knowledge_gradient": "core.voc.knowledge_gradient",
    "DiscreteKnowledgeGradient": "core.voc.acquisition",
    "ross_bound": "core.voc.ross",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gpvoc' has no attribute {name!r}")
    if name in ("adapters", "envs", "policies", "view"):
        return import_module(f"gpvoc.{name}")
    return getattr(import_module(f"gpvoc.{_HOMES.get(name, 'errors')}"), name)


def __dir__() -> list[str]:
    return __all__
