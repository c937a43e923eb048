"""The settings of an integration."""

from typing import cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jaxtyping import Float

from ..core.checks.arguments import count, positive
from ..core.errors import JaxbioError
from ..core.types import AnyArray, ScalarLike

_MOST_NEWTON_STEPS = 50


class Integrator(eqx.Module):
    """How equations are integrated. The defaults need no tuning, on stiff kinetics too.

    - `solver`: any Diffrax solver, such as `diffrax.Kvaerno5()`. The default switches between Tsit5 and Rodas5P.
    - `dt`: take fixed steps of at most this length, with RK4 unless a solver is named. No error is controlled;
      `jb.step_error` measures it.
    - `rtol`, `atol`: the error allowed in a step. `atol` shrinks in proportion for a state that starts below 1.
    - `max_steps`: the most steps between two neighbouring output or switching times.
    - `adjoint`: the Diffrax adjoint that reverse mode uses with a named solver, on a model without switches.
    """

    solver: diffrax.AbstractSolver | None
    dt: Float[AnyArray, ""] | None
    rtol: Float[AnyArray, ""]
    atol: Float[AnyArray, ""]
    max_steps: int = eqx.field(static=True)
    adjoint: diffrax.AbstractAdjoint | None

    def __init__(
        self,
        solver: diffrax.AbstractSolver | None = None,
        *,
        dt: ScalarLike | None = None,
        rtol: ScalarLike | None = None,
        atol: ScalarLike | None = None,
        max_steps: int = 20_000,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> None:
        if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
            raise JaxbioError(f"solver must be a Diffrax solver, such as diffrax.Kvaerno5(), not {solver!r}.")
        if solver is not None and dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise JaxbioError(f"{type(solver).__name__} cannot choose its own steps. Give dt.")
        if adjoint is not None and solver is None:
            raise JaxbioError("The default solver has its own adjoint. Name a Diffrax solver to go with this one.")
        double = jnp.result_type(float) == "float64"
        self.solver, self.adjoint = solver, adjoint
        self.dt = None if dt is None else positive(dt, "dt")
        self.rtol = positive((1e-7 if double else 1e-5) if rtol is None else rtol, "rtol")
        self.atol = positive((1e-11 if double else 1e-8) if atol is None else atol, "atol")
        self.max_steps = count(max_steps, "max_steps")


def with_root_finder(integrator: Integrator) -> diffrax.AbstractSolver:
    """The named solver. An implicit one gets the tolerances that a step-size controller of Diffrax would hand it."""
    solver = cast(diffrax.AbstractSolver, integrator.solver)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    newton: optimistix.Newton = optimistix.Newton(integrator.rtol, integrator.atol)  # type: ignore[arg-type]
    return eqx.tree_at(lambda s: (s.root_finder, s.root_find_max_steps), solver, (newton, _MOST_NEWTON_STEPS))


def stepwise_solver(integrator: Integrator) -> diffrax.AbstractSolver:
    """The named solver, ready for single steps that either mode can differentiate."""
    solver = with_root_finder(integrator)
    if not isinstance(solver, diffrax.AbstractRungeKutta):
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)


def as_integrator(integrator: Integrator | None) -> Integrator:
    """A user's `integrator`, checked, or the default for None."""
    if integrator is not None and not isinstance(integrator, Integrator):
        raise JaxbioError(f"integrator must be a jb.Integrator, such as jb.Integrator(rtol=1e-10), not {integrator!r}.")
    return Integrator() if integrator is None else integrator
