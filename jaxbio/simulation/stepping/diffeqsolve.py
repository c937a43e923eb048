"""Integrating one smooth segment by `diffrax.diffeqsolve`, for a solver that the user names."""

from typing import cast

import diffrax
import jax
import jax.numpy as jnp

from ..integrator import with_root_finder
from ..trajectory import Status
from ..vector_field import Field, Packed
from .time_stepping import Control, Progress, fixed_step_count


def solve(
    field: Field, vector: Packed, control: Control, progress: Progress, adjoint: diffrax.AbstractAdjoint
) -> tuple[Packed, Progress]:
    """The vector at the end of the segment, and the progress with any failure recorded."""
    integrator, solver = control.integrator, cast(diffrax.AbstractSolver, control.integrator.solver)
    start, length = jax.lax.stop_gradient((field.start, field.length))
    controller: diffrax.AbstractStepSizeController
    if integrator.dt is None:
        atol = jnp.min(jnp.hstack(jax.tree.leaves(control.atol)))
        controller, first_step = diffrax.PIDController(integrator.rtol, atol), None
    else:
        solver, controller = with_root_finder(integrator), diffrax.ConstantStepSize()
        first_step = 1 / fixed_step_count(length / integrator.dt) * (1 + 1e-15)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda clock, vector, field: field(clock, vector)),
        solver,
        0.0,
        jnp.where((length > 0) & (progress.status == 0), 1.0, 0.0),
        first_step,
        vector,
        field,
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=integrator.max_steps,
        throw=False,
    )
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    status = jnp.where(exhausted, int(Status.TOO_MANY_STEPS), int(Status.STALLED))
    assert solution.ts is not None
    reached = jax.lax.stop_gradient(jnp.nan_to_num(solution.ts[-1], posinf=0.0))
    progress = progress.failing(solution.result != diffrax.RESULTS.successful, status, start + reached * length)
    return jax.tree.map(lambda saved: saved[-1], solution.ys), progress
