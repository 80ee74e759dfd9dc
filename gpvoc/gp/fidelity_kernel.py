"""The kernel over fidelities, which multiplies the kernel over designs.

Each fidelity repeats a part of an earlier one, and adds something new (Kennedy and O'Hagan, 2000).
With independent GPs g_f under the designs' kernel, and white noises u_f over the designs,

    new_f(x)   = √(1 - w_f) g_f(x) + √w_f u_f(x)
    z_f(x)     = ρ_f z_parent(x) + √(1 - ρ_f²) new_f(x),       z_0 = new_0
    value_f(x) = level_f + a_f z_f(x).

So a cheap result may have any offset and any scale, and with a negative ρ it runs the other way.
The white part is there because features often say little of a design, while its cheap result says
a lot. A cheap fidelity's parent is the one before it. The full one's parent is learnt, so that a
useless fidelity does not cut it off from those before.

The covariance of two values is then

    smooth[f, f'] k(x, x') + white[f, f'] δ(x, x') + LEVEL δ(f, f').
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy  # whose parts load on first use
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpvoc.arrays import on_cpu
from gpvoc.gp.data import FIDELITY_STRIDE
from gpvoc.gp.hyperparameters import Hyperparameters, LogNormal

# The variance of each fidelity's level. It is wide, since a fidelity's results are centred on their
# own mean, and those of a costly one are mostly of the best designs.
LEVEL = 4.0
# The prior of ρ, as pairs of a standard normal score and atanh ρ. Most cheap results are good
# guides, about one in seven says next to nothing, and one in twenty runs the other way.
CORRELATION = ((-3.0, -3.5), (-1.8, -1.3), (-1.5, -0.15), (-0.8, 0.15), (-0.5, 0.9), (1.0, 2.2))
# The prior of a, for results that have been standardised.
AMPLITUDE = LogNormal(1.0, 0.6)
# The prior of the odds w / (1 - w).
WHITE_ODDS = LogNormal(0.05, 2.0)
# The chance that the full fidelity's parent lies a further step back.
SKIP = 0.25
# A hyperparameter of which only the standard normal score is used.
SCORE = LogNormal(1.0, 1.0)


class Links(NamedTuple):
    """ρ, a and w as `[..., k]` tensors, and the `[...]` number of the full fidelity's parent."""

    correlations: Tensor
    amplitudes: Tensor
    white: Tensor
    parents: Tensor


class Tables(NamedTuple):
    """What the hyperparameters come to for k fidelities, of which the last is the full one.

    Attributes:
        smooth: `[..., k, k]` the factor on the designs' kernel.
        white: `[..., k, k]` the covariance that only equal designs have.
        means: `[..., k]` the factor on the mean that all g_f have.
    """

    smooth: Tensor
    white: Tensor
    means: Tensor


class FidelityKernel(Kernel):
    """The covariance among `count` fidelities. Its inputs are the labels of `data.labels_at`.

    Attributes:
        cheap: ρ, a and w of the cheaper fidelities. The first has no ρ to learn.
        last: ρ, a, w and the parent of the full one. The cheap results do not depend on them.
    """

    @on_cpu()
    def __init__(self, count: int) -> None:
        super().__init__()
        linked = np.arange(count - 1) > 0
        self.cheap = Hyperparameters(
            # The more fidelities there are, the closer each is expected to be to the next.
            LogNormal(np.full(count - 1, count - 1), 1.0 * linked),
            AMPLITUDE._replace(median=np.full(count - 1, AMPLITUDE.median)),
            WHITE_ODDS._replace(median=np.full(count - 1, WHITE_ODDS.median)),
        )
        self.last = Hyperparameters(SCORE, AMPLITUDE, WHITE_ODDS, SCORE)
        self._identity = torch.eye(count, dtype=torch.float64)
        self._skips = torch.from_numpy(scipy.special.ndtri(1 - SKIP ** np.arange(1, count - 1)))

    def links(self) -> Links:
        """Return the hyperparameters as the equations have them."""
        last = self.last.joined()[..., :3, None]
        cheap = self.cheap.joined().unflatten(-1, (3, -1)).expand(*last.shape[:-1], -1)
        rises, amplitudes, odds = torch.cat([cheap, last], -1).unbind(-2)
        skipped = (self.last.scores[..., 3:] > self._skips).sum(-1)
        parents = len(self._identity) - 2 - skipped
        return Links(correlation_of(rises.log()), amplitudes, odds / (1 + odds), parents)

    def tables(self) -> Tables:
        """Return the covariances among the fidelities."""
        correlations, amplitudes, white, parents = self.links()
        fresh = (1 - correlations.square()).sqrt()
        # Row f has the loadings of z_f on each new_f.
        rows = [self._identity[0].expand(white.shape)]
        for f, own in enumerate(self._identity[1:], 1):
            parent = rows[-1]
            if f == len(self._identity) - 1 > 1:
                parent = (self._identity[parents][..., :-1, None] * torch.stack(rows, -2)).sum(-2)
            rows.append(correlations[..., f, None] * parent + fresh[..., f, None] * own)
        loadings = amplitudes[..., None] * torch.stack(rows, -2)
        smooth = loadings * (1 - white).sqrt()[..., None, :]
        return Tables(
            smooth @ smooth.mT, loadings * white[..., None, :] @ loadings.mT, smooth.sum(-1)
        )

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, *, designs: Any = 0.0, **_: Any
    ) -> Tensor:
        """Return the covariances between two sets of labels, given those of their `designs`."""
        smooth, white, _means = self.tables()
        rows, row_designs = self._decoded(x1)
        columns, column_designs = self._decoded(x2)

        def spread(table: Tensor) -> Tensor:
            return (rows @ table * columns).sum(-1) if diag else rows @ table @ columns.mT

        same = row_designs == (column_designs if diag else column_designs.mT)
        same = same[..., 0] if diag else same
        return spread(smooth) * designs + spread(white) * same + spread(LEVEL * self._identity)

    def mean(self, labels: Tensor, designs: Tensor) -> Tensor:
        """Return the `[..., m]` means at some labels, given those of their `designs`."""
        return (self._decoded(labels)[0] @ self.tables().means[..., None])[..., 0] * designs

    def correlations(self) -> Tensor:
        """Return the `[..., k - 1]` correlations of the cheap fidelities with the full one."""
        smooth, white, _ = self.tables()
        covariance = smooth + white
        variances = covariance.diagonal(0, -2, -1)
        return (covariance[..., -1] * (variances * variances[..., -1:]).rsqrt())[..., :-1]

    def _decoded(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `[..., m, k]` one-hot fidelities and the `[..., m, 1]` designs of labels."""
        identities = labels[..., :1]
        steps = (identities // FIDELITY_STRIDE).clamp(min=0)
        return self._identity[steps[..., 0] - 1], identities - steps * FIDELITY_STRIDE


def correlation_of(scores: Tensor) -> Tensor:
    """Return the ρ at some standard normal scores, by straight lines through `CORRELATION`."""
    knots, bends = (scores.new_tensor(column) for column in _BENDS)
    lines = CORRELATION[0][1] + (scores[..., None] - knots).clamp(min=0) @ bends
    return lines.clamp(max=5.0).tanh()


_SLOPES = [(z1 - z0) / (s1 - s0) for (s0, z0), (s1, z1) in pairwise(CORRELATION)]
_BENDS = [score for score, _ in CORRELATION[:-1]], np.diff([0.0, *_SLOPES]).tolist()
