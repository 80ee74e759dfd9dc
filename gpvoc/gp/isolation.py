"""Calling a user's kernel or mean so that the result depends on nothing global.

Some modules draw random numbers when they are called: `RFFKernel` draws its features the first
time. To seed torch's global generator and then restore it would disturb any other thread that
draws from it. So such calls are handed a generator of their own, by a torch function mode, which
holds for this thread alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from gpvoc.arrays import on_cpu

# The torch functions and methods that draw, and that take a `generator`.
DRAWS = frozenset(
    {"rand", "randn", "randint", "randperm", "normal", "bernoulli", "binomial", "multinomial"}
    | {"poisson", "uniform_", "normal_", "bernoulli_", "cauchy_", "exponential_", "geometric_"}
    | {"log_normal_", "random_", "kaiming_uniform_", "_standard_gamma", "_sample_dirichlet"}
)
# Those that take no generator in all versions of torch, each with the method that does its job.
DRAWS_LIKE = {"rand_like": "uniform_", "randn_like": "normal_", "randint_like": "random_"}
# A module that drew nothing gets an attribute of this name, which holds its `training` at the time.
QUIET_MODE = "_gpvoc_quiet_mode"


class OwnDraws(TorchFunctionMode):
    """A mode in which torch draws the same numbers each time, and dropout is off.

    Attributes:
        needed: Whether anything would have drawn from the global generator.
    """

    def __init__(self) -> None:
        super().__init__()
        self.needed = False
        self._generator = torch.Generator().manual_seed(0)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "")
        options = dict(kwargs or {})
        if "dropout" in name and options.get("training"):
            self.needed = True
            options["training"] = False
        elif (name in DRAWS or name in DRAWS_LIKE) and options.get("generator") is None:
            self.needed = True
            options.pop("generator", None)
            if name in DRAWS:
                return func(*args, **options, generator=self._generator)
            fill = getattr(torch.empty_like(args[0], **options), DRAWS_LIKE[name])
            return fill(*args[1:], generator=self._generator)
        return func(*args, **options)


@contextmanager
def isolated(module: torch.nn.Module) -> Iterator[None]:
    """Run a call to a module on the CPU, with `OwnDraws`.

    That slows every torch call. So a module that has once drawn nothing is marked, and is spared
    it for as long as it stays in the same mode, training or eval.
    """
    with on_cpu():
        if vars(module).get(QUIET_MODE) == module.training:
            yield
            return
        with OwnDraws() as draws:
            yield
        if not draws.needed:
            vars(module)[QUIET_MODE] = module.training
