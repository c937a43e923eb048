"""Noise on the signals between plant and controller: random errors, bias and lost values."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from ...compilation.tracing import Traced, trace
from ...core.checks.arguments import positive
from ...core.checks.numpy_random import watching_numpy_draws
from ...core.checks.user_code import one_number, user_code
from ...core.errors import JaxbioError, check_names
from ...core.noise import Noise, noisy
from ...core.types import AnyArray, IntLike, Scalar, ScalarLike, Values

Seed: TypeAlias = IntLike | PRNGKeyArray
SeedData: TypeAlias = UInt32[AnyArray, "2"]

# As a user gives it: a standard deviation, a `Noise` or a function (key, t, value), for all signals or by name.
_OneNoise: TypeAlias = ScalarLike | Noise | Callable[[PRNGKeyArray, Scalar, Scalar], ScalarLike]
NoiseLike: TypeAlias = _OneNoise | Mapping[str, _OneNoise]
# Once checked: a `Noise`, or the user's function traced on (key data, t, value).
NoiseSource: TypeAlias = Noise | Traced


def _noise_source(given: object, where: str) -> NoiseSource:
    if isinstance(given, Noise):
        return given
    if given is Noise:
        raise JaxbioError(f"{where} is the class Noise. Pass an instance, such as jb.Noise(0.1).")
    if not callable(given):
        return Noise(positive(given, where, or_zero=True))

    def add_noise(data: UInt32[Array, "2"], t: Scalar, value: Scalar) -> Scalar:
        return one_number(given(jax.random.wrap_key_data(data, impl="threefry2x32"), t, value), f"What {where} returns")

    with user_code(where, "lambda key, t, value: ..."), watching_numpy_draws(given, where):
        return trace(add_noise, np.zeros(2, np.uint32), np.zeros(()), np.zeros(()))


def noise_sources(given: NoiseLike | None, names: Collection[str], kind: str, where: str) -> dict[str, NoiseSource]:
    """Check a user's noise argument, and give the source of noise for each of `names` that has one."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, _noise_source(given, where))
    check_names(given, names, kind, where)
    return {name: _noise_source(value, f"{where}[{name!r}]") for name, value in given.items()}


def seed_data(seed: Seed) -> SeedData:
    """Convert a whole number or a JAX key to two 32-bit words, so that either kind runs the same program."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        return np.array(divmod(int(seed) % 2**64, 2**32), dtype=np.uint32)
    if isinstance(seed, jax.Array | np.ndarray):
        data = jax.random.key_data(seed) if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) else seed
        if data.shape == (2,) and data.dtype == np.uint32:
            return data
        if data.shape == () and jnp.issubdtype(data.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(data))
    raise JaxbioError(f"seed must be a whole number or one JAX random key, not {seed!r}.")


def noise_adder(
    seed: UInt32[Array, "2"], sample: IntLike, t: ScalarLike, names: Sequence[str]
) -> Callable[[Values, Mapping[str, NoiseSource]], Values]:
    """A function that adds noise. Each of `names` has its own draws, whichever others are used."""
    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), sample)
    tiny = jnp.finfo(float).tiny
    uniforms = jax.random.uniform(key, (len(names), 2), minval=tiny)

    def add_noise(values: Values, by_name: Mapping[str, NoiseSource]) -> Values:
        noisy_values = dict(values)
        for name in [name for name in values if name in by_name]:
            source, place = by_name[name], names.index(name)
            value, own = values[name], jax.random.fold_in(key, place)
            if isinstance(source, Noise):
                entries = jax.random.uniform(own, (2, *jnp.shape(value)), minval=tiny) if jnp.ndim(value) else None
                fraction, chance = uniforms[place] if entries is None else entries
                draw = jax.scipy.special.ndtri(fraction) if source.distribution == "normal" else 2 * fraction - 1
                noisy_values[name] = cast(Scalar, noisy(source, value, draw, chance))
            elif jnp.ndim(value):
                keys = jax.random.key_data(jax.random.split(own, value.size))
                noisy_values[name] = jax.vmap(source, (0, None, 0))(keys, t, value.ravel()).reshape(value.shape)
            else:
                noisy_values[name] = source(jax.random.key_data(own), t, value)
        return noisy_values

    return add_noise
