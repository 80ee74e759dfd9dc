"""What the user has said of the GP, and the learner that follows from it."""

from typing import NamedTuple

from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats
from gpvoc.gp.columns import Columns
from gpvoc.gp.default_kernel import DefaultKernel
from gpvoc.gp.kernels import WhiteKernel
from gpvoc.gp.learner import FittingLearner, Learner
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.past import NEW_SHARE, PastResults, PastTasks
from gpvoc.gp.prior import Prior
from gpvoc.gp.sampling import SamplingLearner
from gpvoc.gp.starts import with_outputscale


class ModelSpec(NamedTuple):
    """What the user has said of the GP.

    Attributes:
        given: A prior to use as it is. If there is one, `kernel` and `past` are not set.
        kernel: A kernel to learn, in place of the default one.
        past: The results of related tasks.
    """

    given: Prior | None = None
    kernel: Kernel | None = None
    past: tuple[PastResults, ...] = ()

    @property
    def need_features(self) -> bool:
        """Whether the user has said how states are alike."""
        return bool(self.kernel or (self.given and not isinstance(self.given.kernel, WhiteKernel)))

    def over(self, *targets: str | None) -> "ModelSpec":
        """Return this spec, or an empty one if its prior was learnt from other `Prior.targets`."""
        return self if self.given is None or self.given.targets in targets else ModelSpec()

    def fixed(self, columns: Columns, exact: bool = False) -> Learner:
        """Return the learner that holds the given prior.

        Args:
            exact: Whether results have no noise. What a fitted prior took for noise must then be
                variation among the leaves, so each leaf gets an independent term of that variance.
        """
        given = self.given
        assert given
        own = given.noise if exact and given.targets else 0.0
        return Learner(Model.fixed(columns, given.mean, given.kernel, given.noise, own))

    def learner(
        self,
        columns: Columns,
        hyperprior: Hyperprior,
        sample: Floats,
        seed: int = 0,
        distinct: float = 0,
        chains: int | None = None,
    ) -> Learner:
        """Return an untrained learner.

        Args:
            sample: Points like those that it will be asked about.
            distinct: The number of distinct points, which decides whether the default kernel has
                jumps. With 0 it has none.
            chains: As for `SamplingLearner`.
        """
        if self.given:
            return self.fixed(columns)
        for results in self.past:
            results.check_width(columns.starts[-1])
        informative = [results for results in self.past if results.has_pattern]
        related = PastTasks(informative) if informative else None
        if self.kernel is not None and len(columns):
            kernel = with_outputscale(self.kernel, columns.features(sample))
            return FittingLearner(Model(columns, kernel, hyperprior, related=related))
        default = None
        variance = hyperprior.kernel * (NEW_SHARE if related else 1.0)
        if variance and len(columns):
            default = DefaultKernel.learnable(columns, distinct, variance)
        return SamplingLearner(Model(columns, default, hyperprior, related=related), seed, chains)
