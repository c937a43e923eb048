"""Which operations of a function the integrator must locate, and which jumps it cannot."""

import enum
from typing import NamedTuple

from ..jax_compat import jaxprs_in_params
from ..source_code import place_of
from .dataflow import COMPARISONS, TURNS, Dataflow, Operation, Trend, holds

ROOTS = frozenset({"pow", "sqrt", "cbrt"})
_KINKS = frozenset({"max", "min"})
_SATURATIONS = frozenset({"exp", "tanh", "logistic", "erf", "erfc", "atan"})
_SHARPENING = _KINKS | _SATURATIONS | {"square", "integer_pow", "pow"}
# More comparisons of states than this, each waiting for the last, are a search such as bisection.
_DEEPEST = 12


class _Use(enum.Flag):
    """What becomes of a value."""

    NONE = 0
    RESULT = enum.auto()
    DERIVATIVE = enum.auto()  # it reaches a result, and not only through `stop_gradient`
    SWITCH = enum.auto()
    SHARPENED = enum.auto()  # by a function that can make a narrow pulse of a wave
    MIXED = enum.auto()  # with another monotone function of time, or folded back on itself
    SEARCH = enum.auto()


class Switch(NamedTuple):
    """An operation whose argument is watched.

    A `held` one keeps its result through a step. Any other only marks where a pulse may be, so that a step ends there.
    A `stepped` one has a level for each whole number, and any other has two.
    """

    operation: int
    size: int
    held: bool
    stepped: bool
    on_state: bool
    place: str


class Findings(NamedTuple):
    """`foreseen` numbers the comparisons of lines in time, whose crossings are known before the run.

    `hidden_in_time` and `hidden_in_states` are the places of jumps that cannot be located.
    A function is `steep` if it has a root that a switch or a kink guards, where the slope may be infinite.
    """

    switches: tuple[Switch, ...]
    foreseen: tuple[int, ...]
    powers: tuple[int, ...]
    hidden_in_time: tuple[str, ...]
    hidden_in_states: tuple[str, ...]
    steep: bool = False


def _marks_a_pulse(flow: Dataflow, operation: Operation, use: _Use) -> bool:
    """Whether a continuous operation turns or bends at a point that a step must not pass unseen."""
    kind, trend = operation.kind, flow.joint(operation.inputs).trend
    if trend == Trend.STATE:
        return kind in TURNS | _KINKS and _Use.SWITCH in use
    if kind in TURNS:
        return bool(use & (_Use.SWITCH | _Use.SHARPENED))
    alone = flow.joint(operation.outputs).trend == Trend.MONOTONE and operation.size == 1 and _Use.MIXED not in use
    return kind in _KINKS | _SATURATIONS and not alone


def _hides_jumps(operation: Operation) -> bool:
    settings = operation.equation.params
    if operation.kind == "while":
        return holds(settings["body_jaxpr"].jaxpr)
    if operation.kind == "scan":
        return any(map(holds, jaxprs_in_params(settings)))
    return operation.kind in ("argmax", "argmin") or (operation.kind == "sort" and len(operation.inputs) > 1)


def _has_a_root(flow: Dataflow, operation: Operation) -> bool:
    """Whether this is a power that may have no slope at zero, of a base that changes from run to run."""
    if operation.kind not in ROOTS or operation.shadow:
        return False
    base = flow.dependences[operation.inputs[0]]
    return bool(base.trend) or not base.foreseen


def _is_guarded(flow: Dataflow, index: int) -> bool:
    """Whether the base of this root is a difference that has passed a kink, or that a comparison may keep from zero."""
    base = flow.operations[index].inputs[0]
    if not flow.dependences[base].shifted:
        return False
    sources = {base}
    for operation in reversed(flow.operations[:index]):
        if sources.intersection(operation.outputs):
            if operation.kind in _KINKS | {"abs"} and flow.joint(operation.inputs).shifted:
                return True
            sources.update(flow.moving(operation.inputs))
    return any(step.kind in COMPARISONS and flow.moving(step.inputs) for step in flow.operations)


def findings_in(flow: Dataflow) -> Findings:
    """Go back from the results, and judge each operation by what becomes of its value."""
    uses = [_Use.NONE] * len(flow.dependences)
    for value in flow.results:
        uses[value] = _Use.RESULT | _Use.DERIVATIVE
    switches, foreseen, powers = list[Switch](), list[int](), list[int]()
    steep = False
    hidden: dict[bool, set[str]] = {False: set(), True: set()}
    for index, operation in reversed(list(enumerate(flow.operations))):
        use, kind, joint = _Use.NONE, operation.kind, flow.joint(operation.inputs)
        for value in operation.outputs:
            use |= uses[value]
        if _Use.RESULT not in use:
            continue
        on_state, jumps = joint.trend == Trend.STATE, bool(joint.trend) and (kind in COMPARISONS or kind == "floor")
        if jumps and joint.depth >= _DEEPEST:
            use |= _Use.SEARCH
        if len(joint.ramps) > 1 or (kind in TURNS and joint.trend == Trend.MONOTONE):
            use |= _Use.MIXED
        if _has_a_root(flow, operation):
            powers.append(index)
            if _is_guarded(flow, index):
                steep, use = True, use | _Use.SWITCH
                if flow.dependences[operation.inputs[0]].trend == Trend.LINE:  # its guard is among the run's stops
                    switches.append(Switch(index, operation.size, False, False, False, place_of(operation.call)))
        if (jumps and on_state and _Use.SEARCH in use) or (joint.trend and _hides_jumps(operation)):
            if _Use.DERIVATIVE in use or not on_state:
                hidden[on_state].add(place_of(operation.call))
        elif kind in COMPARISONS and joint.trend == Trend.LINE and joint.foreseen:
            foreseen.append(index)
        elif jumps or (joint.trend and _marks_a_pulse(flow, operation, use)):
            held, stepped = jumps and not operation.shadow, kind in ("floor", "sin", "cos")
            switches.append(Switch(index, operation.size, held, stepped, on_state, place_of(operation.call)))
            use |= _Use.SWITCH if jumps else _Use.NONE
        divides = kind == "div" and flow.moving(operation.inputs[1:])
        if Trend.CONSTANT < joint.trend < Trend.STATE and (kind in _SHARPENING or divides):
            use |= _Use.SHARPENED
        if kind == "stop_gradient":
            use &= ~_Use.DERIVATIVE
        for value in (*operation.inputs, *operation.shadows):
            uses[value] |= use if flow.dependences[value].trend else use & (_Use.RESULT | _Use.DERIVATIVE | _Use.SEARCH)
    in_time, in_states = (tuple(sorted(hidden[on_state])) for on_state in (False, True))
    return Findings(tuple(switches[::-1]), tuple(foreseen[::-1]), tuple(powers), in_time, in_states, steep)
