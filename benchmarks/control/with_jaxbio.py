"""A case as a `jb.Model` and a `jb.Problem`, and its plan through jaxbio's public names."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbio as jb

from .case import Solution


def model_of(case):
    def rhs(self, t, x, u):
        parameters = {name: getattr(self, name) for name in case.parameters}
        return dict(zip(case.states, case.rates(x, u, jnp, **parameters), strict=True))

    def outputs(self, t, x, u):
        return {name: output(t, x, u) for name, output in case.outputs.items()}

    members = {
        "__module__": __name__,
        "__annotations__": dict.fromkeys(case.parameters, float),
        **{name: jb.param(value) for name, value in case.parameters.items()},
        "states": {name: state.unit for name, state in case.states.items()},
        "inputs": {name: each.unit for name, each in case.inputs.items()},
        "output_units": dict.fromkeys(case.outputs, "-"),
        "time_unit": case.time_unit,
        "signed_states": case.signed_states,
        "rhs": rhs,
        "outputs": outputs,
    }
    return type(jb.Model)(case.name, (jb.Model,), members)()


def problem_of(case):
    def stage_cost(t, y, u):
        return case.stage_cost(y, u)

    final_cost = (
        (lambda y, p: case.final_cost(y, p.horizon)) if case.free else lambda y: case.final_cost(y, case.horizon)
    )
    return jb.Problem(
        case.horizon[:2] if case.free else case.horizon,
        {name: (each.low, each.high) for name, each in case.inputs.items()},
        stage_cost=stage_cost if case.stage_cost else None,
        final_cost=final_cost if case.final_cost else None,
        limits=case.limits,
        final_limits=case.final_limits,
    )


def build(case, start):
    """A call that plans from the "same" start as IPOPT, or from jaxbio's "default" ones."""
    model, problem = model_of(case), problem_of(case)
    guess = {name: each.start for name, each in case.inputs.items()}
    guess |= {"horizon": case.horizon.start} if case.free else {}
    options = {"guess": guess} if start == "same" else {}
    return lambda: jax.block_until_ready(jb.optimize(model, problem, case.x0, case.intervals, **options))


def solution_of(case, plan):
    horizon = float(plan.decisions["horizon"]) if case.free else case.horizon
    middles = (np.arange(case.intervals) + 0.5) * horizon / case.intervals
    moves = np.column_stack([plan.inputs[name](middles) for name in case.inputs])
    return Solution(moves, horizon, float(plan.cost), bool(plan.ok), int(plan.iterations))
