"""Scenes, whose pixels vary in brightness and often have dead bands."""

from bssmf._fields.base import Call, Extras, OpenData, noting
from bssmf._problem.sample_scale import has_a_hull

# What held up best across the made-up scenes of benchmarks/scenes.py.
SCENE = {"sample_scale": True, "archetypal": True}
SCENE_WITH_GAPS = {"sample_scale": True, "archetypal": False, "min_volume": 1.0}
_REASON = "X is a scene"


def defaults(call: Call, data: OpenData) -> Call:
    settings = call.settings
    is_the_papers = all(map(call.is_given, ("loss", "prior", "n_init"))) and (
        (settings.loss, settings.prior, settings.n_init) == ("squared", None, 1)
    )
    if call.is_bounded or is_the_papers:
        return call
    if settings.model == "bssmf" and not call.allows(sample_scale=True):
        return call
    call = call.preferring(_REASON, loss="robust")
    if settings.known or settings.penalised or {"archetypal", "min_volume"} - call.open:
        return call.preferring(_REASON, sample_scale=True)
    if not has_a_hull(data.blocks, sample_scale=True):
        return call.preferring("X is a scene with gaps", **SCENE_WITH_GAPS)
    call = call.preferring(_REASON, **SCENE)
    if call.settings.archetypal:
        return call.choosing("one start can miss a dark or a rare material", n_init="search")
    return call


def extras(call: Call, data: OpenData) -> Extras:
    return noting(scene_shape=list(data.given.scene_shape or ()))
