"""The options of a solve, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mtnsdp_jax.checks import read_number
from mtnsdp_jax.methods.adaptive import Adaptive
from mtnsdp_jax.methods.base import Method
from mtnsdp_jax.methods.okuno import Okuno

_METHODS: dict[str, Callable[[], Method]] = {"adaptive": Adaptive, "okuno": Okuno}


def read_method(method: Any) -> Method:
    if isinstance(method, Adaptive | Okuno):
        return method
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise ValueError(
            f'Unknown method {method!r}. Choose "adaptive", "okuno", Adaptive(...) or Okuno(...).'
        )
    return _METHODS[method.lower()]()


@dataclass(frozen=True)
class Watch:
    """How the host follows a run."""

    verbose: bool
    callback: Callable[[Any], Any] | None
    time_limit: float | None
    throw: bool

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be a function of the state, or None.")
        if self.time_limit is not None:
            read_number(self.time_limit, "time_limit", zero=True)

    def require_no_host(self) -> None:
        for name in ("callback", "time_limit", "throw"):
            if (value := getattr(self, name)) is not None and value is not False:
                raise ValueError(
                    f"{name} works only outside jit, vmap and scan. Leave it out, and use "
                    "max_steps and the solution's status instead."
                )
