"""The state that a run starts from: what the user gives in `x0`, and what the model's `initial_state` adds."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .checks.arguments import as_dict, by_name, floats
from .checks.user_code import user_code
from .equations import check_plain, hidden_states, state_units
from .errors import JaxbioError, check_names, kind_of, listed, warn
from .model import Model
from .types import AnyArray, ValuesLike

State = dict[str, Float[AnyArray, "..."]]


def _from_model(model: Model) -> State:
    where = f"{type(model).__name__}.initial_state"
    with user_code(where, "initial_state(self)"):
        returned = model.initial_state()
    if not isinstance(returned, Mapping):
        raise JaxbioError(f"{where} must return a dict of state to value, not {kind_of(returned)}.")
    check_names(returned, state_units(model), "state", f"what {where} returns")
    return {name: floats(value, f"{name!r} in what {where} returns") for name, value in returned.items()}


def completed(model: Model, x0: ValuesLike) -> State:
    """`x0` in the order of the states, with those that it leaves to the model's `initial_state`."""
    names = state_units(model)
    known = x0 if all(name in x0 for name in names) else {**_from_model(model), **x0}
    return {name: known[name] for name in names if name in known}  # type: ignore[misc]


def given_state(model: Model, x0: object, where: str = "x0") -> State:
    """A user's `x0`, checked. What it leaves to the model stays out, so that it follows the parameters."""
    if not isinstance(x0 := as_dict(x0), Mapping):
        raise JaxbioError(f"{where} must be a dict with a number for each of {listed(state_units(model))}.")
    x0, names = {**dict.fromkeys(hidden_states(model), 0.0), **x0}, state_units(model)
    check_names(x0, names, "state", where)
    given = {name: floats(x0[name], f"{where}[{name!r}]") for name in names if name in x0}
    whole = completed(model, given)
    check_names([*whole, *model.algebraic_states], names, "state", where, complete=True)
    if missing := [name for name in model.algebraic_states if name not in whole]:
        raise JaxbioError(f"Missing algebraic state {listed(missing)} in {where}. Give a first guess of its value.")
    if empty := [name for name, value in whole.items() if not np.size(value)]:
        raise JaxbioError(f"{where}[{empty[0]!r}] is empty. Give a number, or an array with one for each entry.")
    return given


def plain_state(model: Model, x0: object, where: str = "x0") -> State:
    """A user's `x0`, checked and complete, for the functions that take neither algebraic nor array states."""
    x0 = completed(model, given_state(model, x0, where))
    check_plain(model, x0)
    return x0


def warn_if_left_to_model(model: Model, x0: object, what: str) -> None:
    """Warn if `x0` leaves states to `initial_state`, although `what` varies the parameters and not the start."""
    given = {*by_name(x0, "x0"), *hidden_states(model)}
    if not given.issuperset(model.states) and (left := [name for name in _from_model(model) if name not in given]):
        warn(
            f"{what} keep {listed(left)} at the value that initial_state gives now, whatever the parameters become. "
            "Give that value in x0 to accept this."
        )
