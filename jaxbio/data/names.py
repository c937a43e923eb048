"""Looking a name up among those of a file, forgiving as little as is needed."""

from collections.abc import Iterable, Sequence

from jaxbio.data.cells import folded, split_unit, tidy


class Names:
    """An index of candidates, each with its spellings and its unit."""

    def __init__(self, candidates: Sequence[tuple[Iterable[str], str | None]]):
        # Letter case is forgiven last, since S and s may be different variables.
        self._tiers: list[dict[str, dict[int, None]]] = [{}, {}, {}, {}]
        for index, (spellings, unit) in enumerate(candidates):
            for text in filter(None, spellings):
                bare = split_unit(text)[0]
                loose = [bare, f"{bare} [{unit}]", f"{bare} ({unit})"] if unit else [bare]
                keys = ([tidy(text)], map(tidy, loose), [folded(text)], map(folded, loose))
                for tier, forms in zip(self._tiers, keys, strict=True):
                    for form in forms:
                        tier.setdefault(form, {})[index] = None

    @classmethod
    def of(cls, labels: Iterable[str]) -> "Names":
        return cls([([label], split_unit(label)[1]) for label in labels])

    def find(self, name: str) -> list[int]:
        """The indices of the candidates that go by `name`, under the strictest comparison that finds any."""
        keys = (tidy(name), tidy(name), folded(name), folded(name))
        return next((list(tier[key]) for tier, key in zip(self._tiers, keys, strict=True) if key in tier), [])
