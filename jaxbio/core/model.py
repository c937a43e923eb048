"""The base class of process models, and the declaration of their parameters."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..compilation.pytrees import is_traced
from . import parameters
from .checks.arguments import by_name, floats, interval
from .checks.entry_points import check_call
from .errors import FrozenError, JaxbioError, check_names, kind_of, listed
from .result import Report, Result, Table
from .types import AnyArray, Bounds, FloatsLike


def param(default: FloatsLike, *, bounds: Bounds = (None, None), unit: str = "") -> Any:  # noqa: ANN401
    """Declare an uncertain parameter: a field of a `Model` that is fitted and sampled by default.

    `default` is a number or an array, in `unit`. A fit keeps it within `bounds`, where None is no bound.
    """
    value = floats(default, "The default of a jb.param")
    low, high = interval(bounds, "The bounds of a jb.param")
    metadata = {parameters.DECLARATION: parameters.Declaration(low, high, unit)}
    if value.ndim:
        return eqx.field(default_factory=value.copy, metadata=metadata)
    return eqx.field(default=float(value), metadata=metadata)


def _prepare_attribute(cls: type, name: str, value: object) -> None:
    """Refuse a declaration that a dataclass would misread, and mend one that it would refuse."""
    typed = name in inspect.get_annotations(cls)
    if isinstance(value, tuple) and any(isinstance(item, dataclasses.Field) for item in value):
        raise JaxbioError(f"{cls.__name__}.{name} is a tuple. Remove the comma after jb.param(...).")
    if isinstance(value, dataclasses.Field) and not typed:
        raise JaxbioError(f"{cls.__name__}.{name} needs a type: write `{name}: float = jb.param(...)`.")
    if typed and isinstance(value, dict | list) and name in inspect.get_annotations(Model):
        cls.__annotations__[name] = ClassVar
    elif typed and isinstance(value, np.ndarray | jax.Array) and "ClassVar" not in str(cls.__annotations__[name]):
        setattr(cls, name, eqx.field(default_factory=value.copy))


class _NamesChecked(type(eqx.Module)):  # type: ignore[misc]
    """The metaclass that names a wrong argument of a model's constructor."""

    def __call__(cls, *args: object, **kwargs: object) -> object:
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        if not any(argument.kind is argument.VAR_KEYWORD for argument in signature.parameters.values()):
            parameters.check_typed(cls, [name for name in kwargs if name not in signature.parameters])
        check_call(signature, (None, *args), kwargs, cls.__name__, "parameter")
        return super().__call__(*args, **kwargs)


class Model(eqx.Module, metaclass=_NamesChecked):
    """A process model, as an Equinox module. Subclass it, declare the names, and write `rhs`.

    Class attributes, of which only `states` is needed:

    - `states`, `inputs`, `disturbances`, `output_units`: dicts of name to unit. Disturbances are known inputs that
      nobody can choose; `rhs` finds them in `u`.
    - `algebraic_states`: name to unit of those that `algebraic_equations` determines, such as a pH.
    - `time_unit`: "h" unless stated.
    - `signed_states`: states that may pass through zero freely.
    - `volume_state`: the state that boluses and withdrawals change, if the units do not single it out.
    - `state_kinds`: "concentration", "amount" or "unchanged" by state, where the unit does not say how it mixes.

    An optional method `holdups(self, x)` returns as many conserved quantities g(x) as there are states. `rhs` then
    returns their rates, under their names: d g(x)/dt = f(t, x, u).
    """

    states: ClassVar[Mapping[str, str]] = {}
    algebraic_states: ClassVar[Mapping[str, str]] = {}
    inputs: ClassVar[Mapping[str, str]] = {}
    disturbances: ClassVar[Mapping[str, str]] = {}
    output_units: ClassVar[Mapping[str, str]] = {}
    time_unit: ClassVar[str] = "h"
    signed_states: ClassVar[tuple[str, ...]] = ()
    volume_state: ClassVar[str | None] = None
    state_kinds: ClassVar[Mapping[str, str]] = {}
    _hidden_states: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        for name, value in list(vars(cls).items()):
            _prepare_attribute(cls, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except dataclasses.FrozenInstanceError:
            if hasattr(self, name):
                raise FrozenError(f"A model cannot be changed. Make a copy: model.replace({name}=...).") from None
            raise FrozenError(
                f"{type(self).__name__} has no field {name!r}. Declare it in the class, `{name}: float`, or, inside "
                "the equations, use a local variable."
            ) from None

    def __check_init__(self) -> None:
        _check_declarations(self)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            whole = isinstance(value, int) and not isinstance(value, bool) and field.type in (float, "float")
            numeric = parameters.DECLARATION in field.metadata or whole or isinstance(value, float)
            if numeric and not field.metadata.get("static") and not is_traced(value):
                # NumPy scalars are arrays to Equinox's filters and floats to everything else.
                number = floats(value, f"{type(self).__name__}.{field.name}", infinite=True)[()]
                object.__setattr__(self, field.name, number)

    # `Any`, because an override may not narrow an argument: a subclass could not write `t: float` otherwise.
    def rhs(self, t: Any, x: Any, u: Any) -> Mapping[str, Any]:  # noqa: ANN401
        """The rate of each state, by name, from the time `t`, the states `x.NAME` and the inputs `u.NAME`.

        A state is one number, or an array if it is one in `x0`. Its rate has its shape, and its unit per `time_unit`.
        """
        raise JaxbioError(f"{type(self).__name__} has no equations. Define `def rhs(self, t, x, u)`.")

    def outputs(self, t: Any, x: Any, u: Any) -> Mapping[str, Any]:  # noqa: ANN401
        """Further quantities that can be measured, limited or paid for, by name, in `output_units`."""
        return {}

    def algebraic_equations(self, t: Any, x: Any, u: Any) -> Mapping[str, Any]:  # noqa: ANN401
        """Residuals that are zero at all times, under any names and in any units: one for each algebraic state."""
        raise JaxbioError(
            f"{type(self).__name__} has algebraic states, but no equations for them. "
            "Define `def algebraic_equations(self, t, x, u)`."
        )

    def initial_state(self) -> Mapping[str, Any]:
        """Initial values that follow from the parameters, in the states' units. They hold where `x0` gives none."""
        return {}

    @property
    def params(self) -> dict[str, Float[AnyArray, "..."]]:
        """The value of every `param`, by name, in its declared unit and shape."""
        return parameters.values(self, parameters.declared(self))

    def replace(self, **values: FloatsLike) -> Self:
        """A copy with other values of parameters or constants, in their declared units: `replace(Ks=0.2)`."""
        names = parameters.chosen(self, list(values), f"{type(self).__name__}.replace") if values else ()
        return parameters.with_values(self, {name: floats(values[name], name, infinite=True)[()] for name in names})

    def __repr__(self) -> str:
        return super().__repr__() if is_traced(self) else self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        return report_of(self)


def report_of(model: Model) -> Report:
    """The names of a model, and a table of its numbers."""
    declared = parameters.declared(model)
    rows = []
    for name, value in parameters.values(model, parameters.numeric_names(model)).items():
        low, high, unit = parameters.declaration(model, name)
        bounds = [end if np.isfinite(end).any() else None for end in (low, high)]
        rows.append([name, value, *bounds, unit, "" if name in declared else "constant"])
    states = ", ".join([*model.states, *model.algebraic_states])
    title = f"{type(model).__name__}: states {states}; inputs {', '.join(model.inputs) or 'none'}"
    return Report(title, [Table(["name", "value", "low", "high", "unit", ""], rows)])


def _check_declarations(model: Model) -> None:
    title = type(model).__name__
    if not model.states:
        raise JaxbioError(f'{title} declares no states. Add, for instance, states = {{"X": "g/L"}}.')
    seen: set[str] = set()
    for group in ("states", "algebraic_states", "inputs", "disturbances"):
        units = getattr(model, group)
        if not isinstance(units, Mapping) or not all(isinstance(text, str) for pair in units.items() for text in pair):
            raise JaxbioError(f'{title}.{group} must be a dict of name to unit, such as {{"X": "g/L"}}, not {units!r}.')
        if twice := seen & set(units):
            raise JaxbioError(f"{title} uses the name {listed(sorted(twice))} twice. Rename it in {group}.")
        seen |= set(units)
    check_names(model.signed_states, [*model.states, *model.algebraic_states], "state", f"{title}.signed_states")
    kinds = by_name(model.state_kinds, f"{title}.state_kinds")
    check_names(kinds, model.states, "state", f"{title}.state_kinds")
    check_names(kinds.values(), ("concentration", "amount", "unchanged"), "kind", f"{title}.state_kinds")
    if model.volume_state is not None:
        check_names([model.volume_state], model.states, "state", f"{title}.volume_state")


def check_model(model: object, what: str = "model") -> None:
    """Refuse anything but an instance of `Model`."""
    if isinstance(model, type) and issubclass(model, Model):
        raise JaxbioError(f"{what} is the class {model.__name__}. Pass an instance: {model.__name__}().")
    if isinstance(model, Result) and isinstance(getattr(model, "model", None), Model):
        raise JaxbioError(f"{what} is a {type(model).__name__}. Pass its `.model`.")
    if not isinstance(model, Model):
        raise JaxbioError(f"{what} must be a jb.Model, not {kind_of(model)}. Check the order of the arguments.")
    if not jax.tree.leaves(model) and parameters.declared(model):
        raise JaxbioError(
            f"The class {type(model).__name__} was copied from another process by cloudpickle, which hides its "
            "parameters from JAX. Define it in a file that can be imported, or send the work with jb.replicate."
        )
