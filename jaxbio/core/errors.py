"""What jaxbio raises and warns, and the wording shared by every check of a name."""

import dataclasses
import difflib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType

import equinox
import jax

# Equinox stands between a method and its caller, and JAX between a traced function and its caller.
_OWN_FOLDERS = tuple(
    os.path.dirname(file) + os.sep for file in (os.path.dirname(__file__), equinox.__file__, jax.__file__)
)


class JaxbioError(Exception):
    """Bad input. The message names the cause and the remedy."""


class CallError(JaxbioError, TypeError):
    """A call with an unknown, missing or surplus argument, for which Python itself would raise a `TypeError`."""


class FrozenError(JaxbioError, dataclasses.FrozenInstanceError):
    """An assignment to a model."""


class SimulationError(JaxbioError):
    """An integration that could not reach its end."""


class JaxbioWarning(UserWarning):
    """A result that was returned but needs a second look."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line and not at a line of jaxbio."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxbioWarning, stacklevel=level)


def listed(names: Iterable[object]) -> str:
    """The names, quoted and with commas between them, for a message."""
    return ", ".join(repr(name) for name in names)


def kind_of(value: object) -> str:
    """The type of `value` in words for a message, without the names of JAX's and Equinox's inner types."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, jax.Array):
        return "an array" if value.ndim else "a single value"
    return "None" if value is None else type(value).__name__


def as_names(given: object, where: str) -> tuple[str, ...]:
    """One name or a list of them as a tuple."""
    if not isinstance(given, Iterable):
        raise JaxbioError(f"{where} must be a name or a list of names, not {kind_of(given)}.")
    return (given,) if isinstance(given, str) else tuple(given)


def unknown_name(name: object, known: Collection[str], kind: str, where: str) -> JaxbioError:
    """The error for a `name` in `where` that is no known `kind` ("state"), with the nearest one."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from {listed(known)}." if known else "None is declared."
    return JaxbioError(f"Unknown {kind} {name!r} in {where}.{hint} {choices}")


def check_names(given: Iterable[str], known: Collection[str], kind: str, where: str, *, complete: bool = False) -> None:
    """Refuse unknown names and, if `complete`, missing ones."""
    given = list(given)
    for name in given:
        if name not in known:
            raise unknown_name(name, known, kind, where)
    missing = [name for name in known if name not in given]
    if complete and missing:
        raise JaxbioError(f"Missing {kind} {listed(missing)} in {where}. Give a value for each of {listed(known)}.")
