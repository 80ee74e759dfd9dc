"""Making the source of candidates that suits the number of designs."""

import math

from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.candidates.base import Source
from gpvoc.extensions.designs.candidates.grid import Grid
from gpvoc.extensions.designs.candidates.listed import Listed, list_trajectories
from gpvoc.extensions.designs.candidates.mutations import Mutations
from gpvoc.extensions.designs.candidates.region import Region
from gpvoc.extensions.designs.model.encoders import choose_encoder
from gpvoc.extensions.designs.space.declaration import Declaration, trajectory_of
from gpvoc.extensions.designs.space.space import LISTED, MIN_ALLOWED, ListedSpace
from gpvoc.gp.prior import Prior
from gpvoc.problem.rooted import RootedProblem
from gpvoc.problem.survey import Survey

MAX_CONFINED = 8192  # designs of a confined space that are listed


def source_for(
    rooted: RootedProblem,
    declared: Declaration | None,
    survey: Survey,
    prior: Prior | None,
    only_listed: bool,
) -> Source | None:
    """Return a source for a problem in which the survey met neither chance nor an opponent.

    Returns None if the designs are too many to list, and `only_listed` asks for that.

    Raises:
        NotDeterministicError: If listing the designs meets what the survey missed.
    """
    # Trajectories may merge into few states, but those of a space never do.
    most = 2 * LISTED if declared else math.inf
    listed = list_trajectories(rooted) if survey.size < most else None
    if only_listed and not listed:
        return None
    encoder = choose_encoder(rooted, declared, prior, listed or survey.trajectories)
    if listed:
        return Listed(rooted, encoder, listed)
    size = max(survey.size, LISTED)
    dynamics = rooted.dynamics
    plain = (rooted.root, dynamics.horizon, dynamics.discount) == ((), None, 1)
    if declared and plain and not declared.own_features:
        if declared.space.share_allowed >= MIN_ALLOWED:
            return Grid(rooted, encoder, declared, survey.trajectories, size)
        if isinstance(declared.space, ListedSpace):
            return Listed(rooted, encoder, list(map(trajectory_of, declared.space.paths)))
    return Mutations(rooted, encoder, declared, survey.trajectories, size)


def confined_source(rooted: RootedProblem, declared: Declaration, prior: Prior | None) -> Source:
    """Return a source for a space of which too little is allowed for chance to find it."""
    if (paths := declared.space.listed(MAX_CONFINED)) is None:
        return Region(rooted, declared, prior)
    depth = len(rooted.root)
    whole = (trajectory_of(path) for path in paths if path[:depth] == rooted.root)
    if not (listed := [trajectory[depth:] for trajectory in whole]):
        raise ProblemError("every design is forbidden, or breaks a constraint.")
    return Listed(rooted, choose_encoder(rooted, declared, prior, listed), listed)
