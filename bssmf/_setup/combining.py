"""Which options combine, and the solver that they ask for."""

from collections.abc import Mapping

from bssmf._setup.settings import Settings
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.base import PENALTIES, Solver
from bssmf._solvers.learned.solver import Learned
from bssmf._solvers.newton import Newton
from bssmf._solvers.titan import Palm, Titan

# The first solver whose option is set is used. The last is the default.
SOLVERS: tuple[type[Solver], ...] = Newton, Learned, Archetypes, Titan, Alternating
_PROPORTIONS = "its H holds no proportions"
# The options that have no meaning in each model, and why.
_MODEL_REFUSES = {
    "bssmf": {},
    "nmf": {
        "sample_scale": "its H already holds each sample's scale",
        "bounds_on": "it has no bounds to move",
        "known_H": _PROPORTIONS,
        "archetypal": _PROPORTIONS,
    },
}
_MODEL_REFUSES["mf"] = _MODEL_REFUSES["nmf"] | {
    "min_volume": "any simplex fits as well",
    "sparse_H": "its H has both signs",
}


def options_of(settings: Settings) -> dict[str, str]:
    """Return the choices that not every solver can take, and how a message names each."""
    chosen = {
        settings.model: settings.model != "bssmf" and f"{settings.model}()",
        "loss": not settings.loss_type.quadratic and f"loss={settings.loss!r}",
        "solver": settings.solver != "auto" and f"solver={settings.solver!r}",
        "prior": settings.prior and f"prior={settings.prior!r}",
        "archetypal": settings.archetypal and "archetypal=True",
        "sparse_H": settings.sparse_H and "sparse_H=True",
        "min_volume": settings.min_volume and f"min_volume={settings.min_volume}",
        "sample_scale": settings.has_sample_scale and "sample_scale=True",
        "bounds_on": settings.bounds_on != "components" and f"bounds_on={settings.bounds_on!r}",
    }
    tables = "known_W", "known_H", "row_features", "column_features", "batch"
    for table in *tables, *sorted(PENALTIES):
        chosen[table] = getattr(settings, table) is not None and table
    return {option: str(name) for option, name in chosen.items() if name}


def _refusals(settings: Settings) -> list[tuple[str, Mapping[str, str]]]:
    """Return each part of the model by name, with the options that it rules out, and why."""
    parts = [
        (f"{settings.model}()", _MODEL_REFUSES[settings.model]),
        (f"loss={settings.loss!r}", settings.loss_type.refuses),
    ]
    if settings.batch is not None:
        parts.append(("batch", {"sparse_H": "a factor could stand in for a component"}))
    if settings.sample_weight is not None:
        refused = dict.fromkeys(["batch", "penalty_H", "archetypal"], "it takes each sample once")
        parts.append(("sample_weight", refused))
    if settings.simplices is not None:
        refused = dict.fromkeys(
            ["solver", "sample_scale", "bounds_on"], "their probabilities sum to 1"
        )
        parts.append(("answers in categories", refused))
    if settings.penalised:
        refused = {
            "prior": "each regularises the fit in its own way",
            "sparse_H": "it chooses components by the loss alone",
            "batch": "its factors rescale the rows of W",
        }
        parts.append(("penalty_H" if settings.penalty_W is None else "penalty_W", refused))
    if settings.divides_by_brightness:
        reason = "each sample is then divided by its brightness"
        refused = dict.fromkeys(["known_W", "known_H"], reason)
        parts.append(("min_volume or archetypal under sample_scale", refused))
    if settings.prior and not settings.loss_type.quadratic:
        refused = dict.fromkeys(["min_volume", "known_H", "sparse_H"], "it smooths the result")
        if settings.loss_type.counts and settings.solved_as != "nmf":
            refused = {"loss": "a topic's prior needs a scale for each sample"}
        parts.append((f"prior={settings.prior!r}", refused))
    return parts


def solver_for(settings: Settings) -> type[Solver]:
    """Return the solver that the settings ask for, or refuse options that do not combine."""
    options = options_of(settings)
    for part, refused in _refusals(settings):
        for option in (option for option in options if option in refused):
            raise ValueError(
                f"{options[option]} does not combine with {part}: {refused[option]}. Leave one of "
                "them out."
            )
    solver = next(one for one in SOLVERS if one.asked_by is None or one.asked_by in options)
    for option in (one for one in options if one != solver.asked_by and one not in solver.takes):
        if option == "batch" and solver is not Newton:
            raise ValueError(
                "batch is for counts. Give raw counts and loss='poisson', or leave it out."
            )
        if solver.asked_by is None:  # Whatever the default solver does not take, a prior does.
            if "prior" in settings.loss_type.refuses:
                options = options | {"loss": f"loss={settings.loss!r}"}
            for other in sorted(options.keys() - Learned.takes):
                raise ValueError(
                    f"{options[option]} needs a prior, which does not combine with "
                    f"{options[other]}. Leave one of them out."
                )
            raise ValueError(f"{options[option]} needs prior='learned'. Add that, or leave it out.")
        raise ValueError(
            f"{options[option]} does not combine with {options[str(solver.asked_by)]}. Leave one "
            "of them out."
        )
    return Palm if settings.solver == "palm" else solver
