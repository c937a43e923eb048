"""The adjoint recursion of Petersen and Jørgensen (2014), written out, against autodiff through the simulator."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxbio as jb

TS, STEPS, X0 = 0.2, 6, np.array([2.0, 0.15, 0.07])
MOVES = np.random.default_rng(0).uniform(0.1, 0.5, (STEPS, 3))


def growth(x):
    return 0.37 * x[2] / (0.021 + x[2] + x[2] ** 2 / 0.38) * x[1] * x[0]


def g(x):
    return jnp.array([x[0], x[0] * x[1], x[0] * x[2]])


def f(x, u):
    return jnp.array([u[0] + u[1] - u[2], growth(x) - u[2] * x[1], u[0] - u[2] * x[2] - 1.777 * growth(x)])


def terms(x):
    """What one state adds to the cost, and to each of the two limits."""
    return jnp.array([-TS * 3000 * growth(x), 60 - x[0], 0.2 - x[1]])


@jax.jit
def slopes(x, u):
    held = g(x) + TS * f(x, u)
    after = jnp.array([held[0], held[1] / held[0], held[2] / held[0]])
    return after, jax.jacfwd(g)(x), *jax.jacfwd(f, (0, 1))(x, u), jax.jacfwd(terms)(x)


def by_recursion(weights):
    """The gradient of the sum over k of `weights[k] @ terms(x_k)`."""
    x, stages = X0, []
    for u in [*MOVES, MOVES[-1]]:
        x, *derivatives = map(np.asarray, slopes(x, u))
        stages.append(derivatives)
    g_x, _, _, L_x = stages[STEPS]
    costate, gradient = np.linalg.solve(g_x.T, weights[STEPS] @ L_x), np.zeros_like(MOVES)
    for k in reversed(range(STEPS)):
        g_x, f_x, f_u, L_x = stages[k]
        gradient[k] = TS * f_u.T @ costate
        costate = np.linalg.solve(g_x.T, weights[k] @ L_x + (g_x + TS * f_x).T @ costate)
    return gradient


def simulated(moves):
    model, ts = jb.models.SingleCellProtein(), TS * np.arange(STEPS + 1)
    inputs = {name: jb.Steps(ts[:-1], moves[:, column]) for column, name in enumerate(model.inputs)}
    run = jb.simulate(model, dict(zip(model.states, X0, strict=True)), ts, inputs, solver=diffrax.Euler(), dt=TS)
    return jnp.concatenate(
        [-TS * 3000 * jnp.sum(run["growth"][:-1], keepdims=True), 60 - run["V"][1:], 0.2 - run["CX"][1:]]
    )


def test_autodiff_agrees_for_the_cost_and_every_constraint():
    weights = np.zeros((1 + 2 * STEPS, STEPS + 1, 3))
    weights[0, :STEPS, 0] = 1.0
    for k in range(1, STEPS + 1):
        weights[k, k, 1] = weights[STEPS + k, k, 2] = 1.0
    found = jax.jit(jax.jacrev(simulated))(MOVES)
    np.testing.assert_allclose(found, [by_recursion(row) for row in weights], rtol=0, atol=1e-10)
