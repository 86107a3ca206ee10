"""A call whose open keywords are being chosen, and what they may be chosen from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bssmf._blocks.base import Blocks
from bssmf._blocks.sampling import even_sample
from bssmf._common.lazy import cached_property
from bssmf._data.labels import DataAndLabels
from bssmf._fitted.fitted import Fitted
from bssmf._setup.combining import solver_for
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

# The value by which a call leaves each of these keywords open.
OPEN = dict.fromkeys(["loss", "prior", "n_init"], "auto") | dict.fromkeys(
    ["unstored", "sample_scale", "archetypal", "min_volume"]
)
# Adds to a model what only one field's users need. It is made before the fit, from X in its units.
Extras = Callable[[Fitted], Fitted]


@dataclass(frozen=True)
class Call:
    """Until an open keyword is chosen, `settings` has the paper's value for it."""

    settings: Settings
    a: Any = None
    b: Any = None
    open: frozenset[str] = frozenset()
    reasons: Mapping[str, str] = field(default_factory=dict)  # of the keywords that were chosen
    # Once `known_W` and `known_H` are lined up with X: the names of their components, and the rows
    # of X that `known_W` has, unless it has all.
    names: tuple[list[Any], list[Any]] = ([], [])
    kept: Array | None = None

    @classmethod
    def of(cls, model: str, rank: int, a: Any, b: Any, options: Mapping[str, Any]) -> "Call":
        def is_open(name: str) -> bool:
            value = options.get(name, OPEN[name])
            return isinstance(value, str | None) and value == OPEN[name]

        names = frozenset(filter(is_open, OPEN))
        given = {name: value for name, value in options.items() if name not in names}
        return cls(Settings(model, rank, **given), a, b, names)

    @property
    def chosen(self) -> dict[str, Any]:
        return {name: getattr(self.settings, name) for name in OPEN if name in self.reasons}

    @property
    def is_bounded(self) -> bool:
        """Whether the user gave a bound. Those of `nmf` and `mf` say nothing of the data."""
        return self.settings.model == "bssmf" and (self.a is not None or self.b is not None)

    def is_given(self, name: str) -> bool:
        return name not in self.open and name not in self.reasons

    def allows(self, **keywords: Any) -> bool:
        """Say whether each keyword is open or has this value, and all combine with the others."""
        settings = self.settings
        if any(getattr(settings, name) != keywords[name] for name in keywords.keys() - self.open):
            return False
        try:
            solver_for(replace(settings, **keywords))
        except ValueError:
            return False
        return True

    def choosing(self, reason: str, **keywords: Any) -> "Call":
        """Fill in those of the keywords that are open."""
        keywords = {name: value for name, value in keywords.items() if name in self.open}
        return replace(
            self,
            settings=replace(self.settings, **keywords),
            open=self.open.difference(keywords),
            reasons={**self.reasons, **dict.fromkeys(keywords, reason)},
        )

    def preferring(self, reason: str, **keywords: Any) -> "Call":
        """Choose all of the keywords if that is allowed, and else none."""
        return self.choosing(reason, **keywords) if self.allows(**keywords) else self


def noting(**notes: Any) -> Extras:
    """Keep those of the notes that say something."""
    return lambda model: model.noting(**{name: one for name, one in notes.items() if one})


@dataclass(frozen=True)
class OpenData:
    """X, checked and summarised, in its own units. It serves one fit, which converts its blocks."""

    given: DataAndLabels
    blocks: Blocks

    @cached_property
    def sample(self) -> Array:
        """Evenly spaced columns of X, with NaN where it is missing."""
        return even_sample(self.blocks)
