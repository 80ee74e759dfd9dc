"""Even draws from the part of the unit cube that meets some linear constraints.

They come from a hit-and-run walk (Smith, 1984): pick a direction at random, and move to a uniform
point of the chord along it. BoTorch finds a point inside, and the directions that keep the
equalities. Its own walk is not used, because it seeds torch's global generators.
"""

import numpy as np
import torch

from gpvoc.arrays import Floats, Mask, on_cpu

BURN_IN = 64  # steps before the first draw
THINNING = 4  # steps from one draw to the next


@on_cpu()
def polytope_draws(
    weights: Floats, floors: Floats, ceilings: Floats, count: int, seed: int
) -> Floats:
    """Return `[count, d]` points x with floors ≤ weights @ x ≤ ceilings, or none if none is."""
    from botorch.exceptions import BotorchError  # slow to import, and it changes settings
    from botorch.utils.sampling import HitAndRunPolytopeSampler

    width = weights.shape[1]
    equal = floors == ceilings
    sides = np.concatenate([ceilings, -floors])
    below = _rows(np.vstack([weights, -weights]), sides, np.isfinite(sides) & ~np.tile(equal, 2))
    cube = torch.from_numpy(np.array([np.zeros(width), np.ones(width)]))
    try:
        polytope = HitAndRunPolytopeSampler(below, _rows(weights, floors, equal), cube)
    except (BotorchError, ValueError, RuntimeError):
        return np.zeros((0, width))
    start = polytope.x0.numpy()[:, 0]
    basis = polytope.nullC.numpy()
    slack = (polytope.b - polytope.A @ polytope.x0).numpy()[:, 0]
    if (slack < 0).any():
        return np.zeros((0, width))
    if not basis.size:  # the equalities leave one point
        return np.tile(start, (count, 1))
    walk = _hit_and_run(polytope.new_A.numpy(), slack, BURN_IN + count * THINNING, seed)
    return start + walk[BURN_IN::THINNING] @ basis.T


def _rows(matrix: Floats, bounds: Floats, kept: Mask) -> tuple[torch.Tensor, torch.Tensor] | None:
    """Return some constraints as BoTorch takes them."""
    if not kept.any():
        return None
    return torch.from_numpy(matrix[kept]), torch.from_numpy(bounds[kept, None])


def _hit_and_run(faces: Floats, slack: Floats, steps: int, seed: int) -> Floats:
    """Return the `[steps, k]` points of a walk from 0 in the bounded set faces @ y ≤ slack."""
    width = faces.shape[1]
    generator = torch.Generator()
    shares = torch.rand(steps, generator=generator.manual_seed(seed), dtype=torch.float64).numpy()
    generator.manual_seed(seed + 1)
    if width == 1:
        directions = 2.0 * torch.randint(2, (steps, 1), generator=generator).numpy() - 1
    else:
        directions = torch.randn(steps, width, generator=generator, dtype=torch.float64).numpy()
    point = np.zeros(width)
    walk = np.empty((steps, width))
    for step, (direction, share) in enumerate(zip(directions, shares, strict=True)):
        room = (slack - faces @ point).clip(min=0)
        speed = faces @ direction
        ahead = (room[speed > 0] / speed[speed > 0]).min()
        behind = (room[speed < 0] / speed[speed < 0]).max()
        point = point + (behind + share * (ahead - behind)) * direction
        walk[step] = point
    return walk
