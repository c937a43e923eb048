"""Runge-Kutta and Rosenbrock methods as Diffrax solvers: RK4, and Tsit5 with a switch to Rodas5P when stiff.

They are small to compile, and written so that a batch of runs vectorises.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeAlias, cast

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ...compilation.kernels import as_one_kernel
from ...compilation.pytrees import computed_once, select
from ...compilation.small_matrices import inverse, inverse_of_scalars, matvec
from ...core.types import AnyArray, BoolLike, BoolScalar, IntLike, IntScalar, Scalar

# As in Diffrax, the state of an equation is any pytree of arrays.
_Y: TypeAlias = PyTree[Array]
_Time: TypeAlias = float | Float[AnyArray, ""]
_Rate: TypeAlias = Callable[[_Time, _Y], _Y]
# What Diffrax expects of a step: the state, its error, data for interpolation, the solver's own state and a result.
_Stepped: TypeAlias = tuple[_Y, _Y, dict[str, _Y], Any, Any]


def _square(rows: Sequence[Sequence[float] | Float[np.ndarray, " row"]]) -> Float[np.ndarray, "stages stages"]:
    """A lower triangle, filled up with zeros."""
    return np.array([[*row, *[0.0] * (len(rows) - len(row))] for row in rows])


_TSIT5 = diffrax.Tsit5.tableau
_TSIT5_A, _TSIT5_C = _square([[], *_TSIT5.a_lower]), np.array([0.0, *_TSIT5.c])
_RK4_A, _RK4_C = _square([[], [0.5], [0.0, 0.5], [0.0, 0.0, 1.0]]), np.array([0.0, 0.5, 0.5, 1.0])

# The coefficients of Rodas5P (Steinebach, 2023), an L-stable Rosenbrock method of order 5.
_GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
# fmt: off
_RODAS_A = _square([
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST, [*_LAST, 1.0], [*_LAST, 1.0, 1.0],
])
_RODAS_COUPLING = _square([
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
])
_RODAS_C = np.array([0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
_RODAS_D = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
# fmt: on
_RODAS_STAGES = len(_RODAS_C)
_RODAS_B = [*_LAST, 1.0, 1.0, 1.0]
# The program for scalars grows with the square of their number.
_MOST_KEPT_APART = 8

# A step counts as stiff when its size times the fastest rate exceeds this; Tsit5 is stable up to about 3.5.
_STIFF_STEP = 2.0
_STEPS_TO_SWITCH = 6
# A value at rest shows no error, however unstable the step is for its derivatives. So the last stage, which serves only
# the estimates, moves it by this part of itself, or from zero by the second number.
_PROBE, _PROBE_AT_ZERO = 1e-12, 1e-30


def _combine(weights: Iterable[float], slopes: Sequence[_Y]) -> _Y:
    """The weighted sum of pytrees, with constant `weights`."""
    return jax.tree.map(lambda *leaves: sum(w * k for w, k in zip(weights, leaves, strict=False) if w), *slopes)


def _moved(y: _Y, h: _Time, slope: _Y) -> _Y:
    return jax.tree.map(lambda start, rate: start + h * rate, y, slope)


def _with_row(rows: Float[Array, "stages n"], index: IntLike, row: Float[Array, " n"]) -> Float[Array, "stages n"]:
    # A scatter, which `at` and a batched slice become, would keep the step out of a kernel.
    return jnp.where((jnp.arange(len(rows)) == index)[:, None], row[None, :], rows)


def _probe(start: Array, end: Array) -> Array:
    size = jnp.maximum(max(_PROBE, 100 * float(jnp.finfo(start.dtype).eps)) * jnp.abs(start), _PROBE_AT_ZERO)
    return jax.lax.stop_gradient(jnp.where(end == start, size, 0.0))


def _explicit_slopes(
    rate: _Rate,
    a: Float[np.ndarray, "stages stages"],
    c: Float[np.ndarray, " stages"],
    t: _Time,
    h: _Time,
    y: _Y,
    probing: bool = False,
) -> list[_Y]:
    """The slope at each stage of the explicit method with the Butcher tableau (`a`, `c`). The last may be `probing`."""
    if isinstance(y, jax.Array) and y.ndim == 1:
        # One flat array: a loop keeps a single copy of the model in the program.
        def stage(i: int, slopes: jax.Array) -> jax.Array:
            point = y + h * jnp.sum(jnp.asarray(a)[i][:, None] * slopes, axis=0)
            if probing:
                point += jnp.where(i == len(c) - 1, _probe(y, point), 0.0)
            return _with_row(slopes, i, rate(t + jnp.asarray(c)[i] * h, point))

        # A kernel of its own, for when the stiff branch keeps the whole run from being one.
        return list(as_one_kernel(lambda: jax.lax.fori_loop(0, len(c), stage, jnp.zeros((len(c), len(y)), y.dtype))))
    slopes: list[_Y] = []
    for weights, node in zip(a, c, strict=True):
        point = _moved(y, h, _combine(weights, slopes)) if slopes else y
        if probing and len(slopes) == len(c) - 1:
            point = jax.tree.map(lambda start, end: end + _probe(start, end), y, point)
        slope = rate(t + node * h, point)
        # Each stage would repeat those before it, which costs more than a division only if there are many.
        slopes.append(computed_once(slope, h) if len(c) > 4 else slope)
    return slopes


def _tsit5(rate: _Rate, t: _Time, h: Scalar, y: _Y) -> tuple[_Y, _Y, Scalar, BoolScalar]:
    """One step of Tsit5 (Tsitouras, 2011).

    It returns the new state, its error, and `h` times the fastest rate, seen in the two stages at the end of the step.
    The last result says whether the step is too long for a value at rest.
    """
    slopes = _explicit_slopes(rate, _TSIT5_A, _TSIT5_C, t, h, y, probing=True)
    y1 = computed_once(_moved(y, h, _combine(_TSIT5_A[-1], slopes)), h)
    error = jax.tree.map(lambda slope: h * slope, _combine(_TSIT5.b_error, slopes))
    scales = jax.tree.map(lambda a, b: 1 / (jnp.abs(a) + jnp.abs(b) + 1e-12), y, y1)

    def size(change: _Y) -> Scalar:
        relative = jax.tree.map(lambda d, scale: jnp.sum((d * scale) ** 2), change, scales)
        return jax.lax.stop_gradient(cast(Scalar, sum(jax.tree.leaves(relative))))

    change, probes = _combine([-1.0, 1.0], slopes[-2:]), jax.tree.map(_probe, y, y1)
    apart = h**2 * size(_combine(_TSIT5_A[-1] - _TSIT5_A[-2], slopes)) + size(probes)
    stiffness = jax.lax.stop_gradient(h * jnp.sqrt(size(change) / (apart + jnp.finfo(apart.dtype).tiny)))
    unstable = jax.tree.map(
        lambda d, probe: jnp.any((probe > 0) & (h * jnp.abs(d) > _STIFF_STEP * probe)), change, probes
    )
    return y1, error, stiffness, functools.reduce(jnp.logical_or, jax.tree.leaves(unstable))


def _finite(slope: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(slope), slope, 0.0)  # a root has no slope at zero


def _rodas_weights(stage: IntLike) -> list[jax.Array]:
    return [jnp.asarray(table)[stage] for table in (_RODAS_A, _RODAS_COUPLING, _RODAS_C, _RODAS_D)]


def _rodas5p(rate: _Rate, t: _Time, h: Scalar, y: _Y) -> tuple[_Y, _Y, Scalar]:
    """One step of Rodas5P, which is linearly implicit, with the first three results of `_tsit5`.

    It does not pivot: a poor pivot shows as a large error, and a shorter step is diagonally dominant.
    """
    if isinstance(y, tuple) and len(y) <= _MOST_KEPT_APART:
        return _rodas5p_apart(rate, t, h, y)
    start, unravel = ravel_pytree(y)

    def flat_rate(time: _Time, vector: jax.Array) -> jax.Array:
        return ravel_pytree(rate(time, unravel(vector)))[0]

    both = _finite(jax.jacfwd(lambda point: flat_rate(point[0], point[1:]))(jnp.append(t, start)))
    drift, jacobian = both[:, 0], both[:, 1:]
    solve = inverse(jnp.eye(len(start)) / _GAMMA - h * jacobian, pivoting=False)

    def stage(i: int, increments: jax.Array) -> jax.Array:
        a, coupling, c, d = _rodas_weights(i)
        slope = flat_rate(t + c * h, start + jnp.sum(a[:, None] * increments, axis=0))
        memory = jnp.sum(coupling[:, None] * increments, axis=0)
        return _with_row(increments, i, matvec(solve, h * (slope + h * d * drift) + memory))

    increments = list(jax.lax.fori_loop(0, _RODAS_STAGES, stage, jnp.zeros((_RODAS_STAGES, len(start)), start.dtype)))
    fastest = jax.lax.stop_gradient(h * jacobian)
    y1 = start + _combine(_RODAS_B, increments)
    return unravel(y1), unravel(increments[-1]), jnp.sqrt(jnp.sum(jnp.abs(fastest * fastest.T)))


def _rodas5p_apart(rate: _Rate, t: _Time, h: Scalar, y: tuple[Scalar, ...]) -> tuple[_Y, _Y, Scalar]:
    """One step of Rodas5P with every entry of every matrix a scalar, so that a batch vectorises."""
    point, span = (t, *y), range(len(y))

    def column(index: int) -> list[Scalar]:
        def varied(value: Scalar) -> tuple[Scalar, ...]:
            moved = (*point[:index], value, *point[index + 1 :])
            return rate(moved[0], moved[1:])

        return [_finite(slope) for slope in jax.jvp(varied, (point[index],), (jnp.ones_like(point[index]),))[1]]

    drift, *columns = map(column, range(len(point)))
    solve = inverse_of_scalars([[(i == j) / _GAMMA - h * columns[j][i] for j in span] for i in span])

    def stage(i: int, increments: list[_Y]) -> list[_Y]:
        a, coupling, c, d = _rodas_weights(i)

        def weighted(weights: Float[Array, " stages"], state: int) -> _Time:
            return sum(weights[k] * increment[state] for k, increment in enumerate(increments[:-1]))

        slope = rate(t + c * h, tuple(y[j] + weighted(a, j) for j in span))
        right = [h * (slope[j] + h * d * drift[j]) + weighted(coupling, j) for j in span]
        right = computed_once(right, h)
        new = computed_once(tuple(sum(map(jnp.multiply, row, right)) for row in solve), h)
        return [*(select(i == k, new, old) for k, old in enumerate(increments[:-1])), new]

    increments = jax.lax.fori_loop(0, _RODAS_STAGES, stage, [jax.tree.map(jnp.zeros_like, y)] * _RODAS_STAGES)
    fastest = h * jnp.sqrt(sum(jnp.abs(columns[j][i] * columns[i][j]) for i in span for j in span))
    return _moved(y, 1.0, _combine(_RODAS_B, increments)), increments[-1], jax.lax.stop_gradient(fastest)


class _OdeSolver(diffrax.AbstractSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def func(self, terms: diffrax.AbstractTerm, t0: _Time, y0: _Y, args: PyTree) -> _Y:
        return terms.vf(t0, y0, args)


class RK4(_OdeSolver):
    """The classical Runge-Kutta method, for fixed steps."""

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(self, terms: diffrax.AbstractTerm, t0: _Time, t1: _Time, y0: _Y, args: PyTree) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: _Time,
        t1: _Time,
        y0: _Y,
        args: PyTree,
        solver_state: None,
        made_jump: BoolLike,
    ) -> _Stepped:
        slopes = _explicit_slopes(lambda t, y: terms.vf(t, y, args), _RK4_A, _RK4_C, t0, t1 - t0, y0)
        y1 = _moved(y0, t1 - t0, _combine([1 / 6, 1 / 3, 1 / 3, 1 / 6], slopes))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Switching(_OdeSolver, diffrax.AbstractAdaptiveSolver):
    """Tsit5 while the problem is not stiff and Rodas5P while it is.

    Its state counts the recent stiff steps: up from 0 while explicit, and up from its negative limit while implicit.
    """

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def init(self, terms: diffrax.AbstractTerm, t0: _Time, t1: _Time, y0: _Y, args: PyTree) -> IntScalar:
        return jnp.zeros((), jnp.int32)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: _Time,
        t1: _Time,
        y0: _Y,
        args: PyTree,
        solver_state: IntScalar,
        made_jump: BoolLike,
    ) -> _Stepped:
        def rate(t: _Time, y: _Y) -> _Y:
            return terms.vf(t, y, args)

        # In a batch both methods may run. The one not chosen takes an empty step, which cannot overflow.
        implicit, h = (solver_state < 0) & (t1 > t0), t1 - t0
        *explicit, stiff_at_rest = _tsit5(rate, t0, jnp.where(implicit, 0.0, h), y0)
        implicit, explicit_result = implicit | stiff_at_rest, tuple(explicit)
        y1, error, stiffness = jax.lax.cond(
            eqxi.unvmap_any(implicit),
            lambda: select(implicit, _rodas5p(rate, t0, jnp.where(implicit, h, 0.0), y0), explicit_result),
            lambda: explicit_result,
        )
        towards_implicit = jnp.maximum(solver_state + jnp.where(stiffness < _STIFF_STEP, -1, 2), 0)
        towards_implicit = jnp.where(towards_implicit >= 2 * _STEPS_TO_SWITCH, -_STEPS_TO_SWITCH, towards_implicit)
        towards_explicit = jnp.where(stiffness < _STIFF_STEP / 2, solver_state + 1, -_STEPS_TO_SWITCH)
        state = jnp.where(implicit, towards_explicit, towards_implicit).astype(jnp.int32)
        return y1, error, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful
