"""A field has `defaults`, which fills in open settings, and may have `extras`."""

from collections.abc import Callable
from typing import Any

from bssmf._fitted.fitted import Fitted

# Adds to a model what only one field's users need. It is made before the fit, from X in its units.
Extras = Callable[[Fitted], Fitted]


def noting(**notes: Any) -> Extras:
    """Keep those of the notes that say something."""
    return lambda model: model.noting(**{name: one for name, one in notes.items() if one})
