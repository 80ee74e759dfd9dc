"""The kernel over fidelities, which multiplies the kernel over designs.

Each fidelity repeats a part of the one before it, and adds something new (Kennedy and O'Hagan,
2000). With independent GPs g_f under the designs' kernel, and white noises u_f over the designs,

    new_f(x)   = √(1 - w_f) g_f(x) + √w_f u_f(x)
    chain_f(x) = ρ_f chain_(f-1)(x) + √(1 - ρ_f²) new_f(x),       chain_0 = new_0
    value_f(x) = level_f + a_f chain_f(x).

So a cheap result may have any offset and any scale, and with a negative ρ it runs the other way.
The white part is there because features often say little of a design, while its cheap result says
a lot. A useless fidelity in the middle would break the chain, so each of those may also stray from
it: a share s_f of its variance is new, and is not passed on.

The covariance of two values is then

    smooth[f, f'] k(x, x') + white[f, f'] δ(x, x') + LEVEL δ(f, f').
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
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
# The priors of the odds w / (1 - w) and s / (1 - s).
WHITE_ODDS = LogNormal(0.05, 2.0)
STRAY_ODDS = LogNormal(0.007, 4.0)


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
        cheap: ρ, a, w and s of the cheaper fidelities. The first has no ρ and no s to learn.
        last: ρ, a and w of the full one. The cheap results' likelihood does not depend on them.
    """

    @on_cpu()
    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        ones = np.ones(count - 1)
        linked = np.arange(count - 1) > 0
        self.cheap = Hyperparameters(
            LogNormal(ones, 1.0 * linked),
            LogNormal(AMPLITUDE.median * ones, AMPLITUDE.width),
            LogNormal(WHITE_ODDS.median * ones, WHITE_ODDS.width),
            LogNormal(STRAY_ODDS.median * linked, STRAY_ODDS.width * linked),
        )
        self.last = Hyperparameters(LogNormal(1.0, 1.0), AMPLITUDE, WHITE_ODDS)
        # The more fidelities there are, the closer each is expected to be to the next.
        self._closer = math.log(count - 1)
        self._identity = torch.eye(count, dtype=torch.float64)
        self._linked = torch.from_numpy(np.arange(count) > 0)

    def tables(self) -> Tables:
        """Return the covariances among the fidelities."""
        rises, amplitudes, white_odds, stray_odds = self._by_fidelity()
        correlations = correlation_of(rises.log()) * self._linked
        fresh = (1 - correlations.square()).sqrt()
        rows = [fresh[..., :1] * self._identity[0]]
        for f in range(1, self.count):
            new = fresh[..., f, None] * self._identity[f]
            rows.append(correlations[..., f, None] * rows[-1] + new)
        on_chain = amplitudes * (1 + stray_odds).rsqrt()
        loadings = on_chain[..., None] * torch.stack(rows, -2)  # of each value on each new_f
        strays = on_chain.square() * stray_odds

        def table(shares: Tensor) -> Tensor:
            return (loadings * shares[..., None, :]) @ loadings.mT + (strays * shares).diag_embed()

        smooth = 1 / (1 + white_odds)
        means = (loadings * smooth.sqrt()[..., None, :]).sum(-1)
        return Tables(table(smooth), table(white_odds * smooth), means)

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

    def explained(self) -> Tensor:
        """Return the `[..., k - 1]` share of the full values' variance that each other explains."""
        smooth, white, _ = self.tables()
        covariance = smooth + white
        variances = covariance.diagonal(0, -2, -1)
        return (covariance[..., -1].square() / variances / variances[..., -1:])[..., :-1]

    def _by_fidelity(self) -> Tensor:
        """Return `[4, ..., k]`: the exponential of ρ's score, a, and the odds of w and of s."""
        cheap = self.cheap.joined().unflatten(-1, (4, -1))
        cheap = cheap * cheap.new_tensor([[math.exp(self._closer)], [1], [1], [1]])
        last = torch.nn.functional.pad(self.last.joined(), (0, 1))[..., None]
        cheap = cheap.expand(*last.shape[:-1], -1)
        return torch.cat([cheap, last], -1).movedim(-2, 0)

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
