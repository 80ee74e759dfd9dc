"""What the user has said of the GP: a prior to use as it is, a kernel to learn, or nothing."""

from typing import NamedTuple

from gpytorch.kernels import Kernel

from gpvoc.arrays import Floats
from gpvoc.gp.columns import Columns
from gpvoc.gp.kernels import WhiteKernel
from gpvoc.gp.model import Hyperprior, Model
from gpvoc.gp.prior import Prior


class Priors(NamedTuple):
    given: Prior | None = None
    kernel: Kernel | None = None

    @property
    def need_features(self) -> bool:
        """Whether the user's word is of how states are alike."""
        return bool(self.kernel or (self.given and not isinstance(self.given.kernel, WhiteKernel)))

    def over(self, *targets: str | None) -> "Priors":
        """Without a prior that was learnt from other targets than these."""
        return self if self.given is None or self.given.targets in targets else Priors()

    def model(
        self, columns: Columns, hyperprior: Hyperprior, sample: Floats, distinct: float = 0
    ) -> Model:
        """For points like those of `sample`, of which there are so many `distinct` ones."""
        if given := self.given:
            return Model.fixed(columns, given.mean, given.kernel, given.noise)
        return Model.learnable(columns, hyperprior, self.kernel, sample, distinct)
