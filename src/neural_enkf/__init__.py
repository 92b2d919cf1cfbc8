"""Ensemble Kalman filtering for flows with shocks, after Zhou et al., arXiv 2602.23461.

The public names are those in `__all__`. Everything in the submodules may change.
"""

from typing import TYPE_CHECKING, Any

from neural_enkf.errors import InputError, SolverError

if TYPE_CHECKING:
    from neural_enkf.api import WarmStart, analyse, run, simulate, trial

__all__ = ["InputError", "SolverError", "WarmStart", "analyse", "run", "simulate", "trial"]


def __getattr__(name: str) -> Any:
    """Load a public name on its first use, so that the command's --help need not wait for numba."""
    if name in __all__:
        from neural_enkf import api

        return getattr(api, name)
    raise AttributeError(f"module 'neural_enkf' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
