"""Reporting a failed simulation: by raising where possible, and else by a flag that a study collects."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool

from ..compilation.jax_compat import get_opaque_trace_state
from ..compilation.jit import is_transformed
from ..compilation.pytrees import is_traced
from ..core.errors import SimulationError, warn
from ..core.types import AnyArray
from .trajectory import Trajectory, variables_of

_Flag: TypeAlias = bool | np.bool_ | Bool[AnyArray, "..."]

_listener: contextvars.ContextVar[tuple[object, list[_Flag]] | None] = contextvars.ContextVar(
    "jaxbio_flags", default=None
)


@contextlib.contextmanager
def collected_flags() -> Iterator[list[_Flag]]:
    """Collect the `ok` of each result computed inside, so that a comparison cannot hide a NaN from a study."""
    flags: list[_Flag] = []
    token = _listener.set((get_opaque_trace_state(), flags))
    try:
        yield flags
    finally:
        _listener.reset(token)


def flag(ok: _Flag) -> None:
    """Hand `ok` to the enclosing `collected_flags`, if there is one."""
    listener = _listener.get()
    # A flag from inside a further transformation cannot be used outside it.
    if listener is not None and listener[0] == get_opaque_trace_state():
        listener[1].append(ok)


def announce(run: Trajectory) -> None:
    """Raise for a failed run and warn of a negative concentration, unless inside a JAX transformation."""
    if is_transformed() or is_traced(run):
        flag(run.ok)
    elif np.asarray(run._status):
        raise SimulationError(run.message)
    elif run.negative or variables_of(run).culprits.hidden_in_time:
        warn(run.message)
