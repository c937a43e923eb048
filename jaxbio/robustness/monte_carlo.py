"""`monte_carlo`."""

from collections.abc import Callable, Sequence
from typing import Any

from ..core.arrays import count
from ..core.compiling import is_transformed
from ..core.errors import warn
from ..core.progress import progress_bar
from ..simulation.failures import flag
from .evaluation import Evaluator, Outcome
from .sampling import Sampler, Uncertainty
from .scheduling import local_outcomes
from .sweep import Sweep


def monte_carlo(
    function: Callable[[Any, Any], Any],
    model: Any,
    n: int = 1000,
    spread: Any = 0.2,
    seed: int = 0,
    *,
    free: Sequence[str] | None = None,
    sampling: str = "random",
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Sweep:
    """Call `function(model, key)` on `n` draws of the model's parameters, made as `sample` describes."""
    sampler = Sampler(Uncertainty(model, spread, free), n, seed, sampling)
    evaluator = Evaluator(function, model, sampler.uncertainty.shapes, devices)
    chunk = evaluator.chunk_size(n) if chunk is None else count(chunk, "chunk")
    draws, keys = sampler.between(0, n)
    if is_transformed():
        outcome = evaluator.run_traced(draws, keys, chunk)
        flag(outcome.ok)
        return Sweep(evaluator.values(outcome.arrays), draws, outcome.ok)
    parts = []
    with progress_bar(n, "Monte Carlo", show=progress) as bar:
        for part in local_outcomes(evaluator, sampler.between, 0, n, chunk):
            parts.append(part)
            bar.update(len(part.ok))
    outcome = Outcome.joined(parts)
    sweep = Sweep(evaluator.values(outcome.arrays), draws, outcome.ok)
    if sweep.failed:
        warn(sweep.message)
    return sweep
