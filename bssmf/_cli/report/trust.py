"""A few plain sentences on how far a model can be trusted."""

from collections.abc import Iterator
from typing import NamedTuple

from bssmf._cli.summary import as_a_note, distrusted, doubt_about, in_words, ranges_of
from bssmf._model import Fitted


class Sentence(NamedTuple):
    text: str
    is_a_caution: bool = False


def sentences_on(model: Fitted) -> Iterator[Sentence]:
    about, notes = model.about, model.notes
    if model.loss > about.baseline_loss > 0:
        why = ", as is usual with a biased reference" * ("markers" in notes)
        yield Sentence(f"It fits the samples less closely than each feature's mean{why}.", True)
    elif about.baseline_loss > 0:
        share = int(100 - 100 * model.loss / about.baseline_loss) / 100
        yield Sentence(
            f"It explains {share:.0%} of the variation between the samples that it was fitted to."
        )
    yield _on_held_out_entries(model)
    if doubted := distrusted(model):
        whole_lines = bool(doubted["features"] or doubted["samples"])
        yield Sentence(
            f"Treated as outliers, and given little weight: {in_words(doubted, ('features',))}.",
            whole_lines,
        )
    if model.ending == "predictions settled":
        yield Sentence(
            "The fit stopped once its predictions had settled, so the components may still "
            "change. To wait for them, fit with --tol 1e-4."
        )
    elif not model.converged:
        yield Sentence("The fit stopped before it had converged. Raise --max-iter.", True)
    if 1 < len(model.H) > about.n_known:
        yield _on_the_seed(notes.get("n_init"))
    if found := ranges_of(model):
        if found.wide or "markers" not in notes:  # The ranges take the reference to be right.
            yield Sentence(doubt_about(model, found) or str(found), found.wide)
    elif doubt := doubt_about(model, None):
        yield Sentence(doubt, True)
    elif model.posterior or about.min_volume or model.B is not None:
        chooser = (
            "are the most probable under the learned prior"
            if model.posterior
            else "are mixtures of real samples"
            if model.B is not None
            else "are the closest together"
        )
        yield Sentence(f"Other components may fit the data as well. Of those, these {chooser}.")
    if (count := notes.get("rank_recurring", {}).get(str(len(model.H)))) is not None:
        text = f"{count} of the {len(model.H)} components recur between two halves of the samples."
        yield Sentence(text, count < len(model.H))
    for remark in notes.get("remarks", ()):
        yield Sentence(as_a_note(remark), True)
    if notes.get("rank_still_falling"):
        yield Sentence(
            "The largest rank that was tried predicted best. Try a higher one.",
            True,
        )


def _on_held_out_entries(model: Fitted) -> Sentence:
    notes = model.notes
    key = "deviance" if "test_deviance" in notes else "rmse"
    if not notes.get(f"baseline_{key}"):
        return Sentence(
            "It was not tested on entries that it had not seen. To test it, fit with --holdout 0.1."
        )
    gain = 1 - notes[f"test_{key}"] / notes[f"baseline_{key}"]
    return Sentence(
        f"On held-out entries, its error is {abs(gain):.0%} {'below' if gain > 0 else 'above'} "
        "that of each feature's mean.",
        gain <= 0,
    )


def _on_the_seed(n_init: int | str | None) -> Sentence:
    if n_init == "search":
        return Sentence("Splitting and merging its components found no better fit.")
    if n_init is None or n_init == 1:
        return Sentence("Another seed may give other components. Try --n-init search.", True)
    return Sentence(f"It is the best of {n_init} starts.")
