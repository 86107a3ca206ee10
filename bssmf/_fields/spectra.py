"""Scenes, whose pixels vary in brightness and often have dead bands."""

from bssmf._fitted.fitted import Extras, noting
from bssmf._problem.sample_scale import has_a_hull
from bssmf._setup.posing import OpenData
from bssmf._setup.settings import Settings

# What held up best across the made-up scenes of benchmarks/scenes.py.
SCENE = {"sample_scale": True, "archetypal": True}
SCENE_WITH_GAPS = {"sample_scale": True, "archetypal": False, "min_volume": 1.0}
_REASON = "X is a scene"


def defaults(settings: Settings, data: OpenData) -> Settings:
    is_the_papers = all(map(settings.is_given, ("loss", "prior", "n_init"))) and (
        (settings.loss, settings.prior, settings.n_init) == ("squared", None, 1)
    )
    if settings.is_bounded or is_the_papers:
        return settings
    if settings.model == "bssmf" and not settings.allows(sample_scale=True):
        return settings
    settings = settings.preferring(_REASON, loss="robust")
    if settings.known or settings.penalised or {"archetypal", "min_volume"} - settings.open:
        return settings.preferring(_REASON, sample_scale=True)
    if not has_a_hull(data.blocks, sample_scale=True):
        return settings.preferring("X is a scene with gaps", **SCENE_WITH_GAPS)
    settings = settings.preferring(_REASON, **SCENE)
    if settings.archetypal:
        return settings.choosing("one start can miss a dark or a rare material", n_init="search")
    return settings


def extras(settings: Settings, data: OpenData) -> Extras:
    return noting(scene_shape=data.given.scene_shape and list(data.given.scene_shape))
