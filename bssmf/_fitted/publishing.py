"""A model to publish: nothing of any single sample, but all that new samples need."""

from dataclasses import replace

import numpy as np

from bssmf._fitted.fitted import Fitted

# What stands in for the samples, with the sizes of its axes.
AGGREGATES = {
    **dict.fromkeys(["n_samples", "typical_scale", "average_scale", "has_a_sparse_pattern"], ""),
    **dict.fromkeys(["average_mixture", "average_use", "average_amounts"], "r"),
    "covariance_of_amounts": "rr",
    "row_counts": "m",
}
OF_RATINGS = "median", "below_median", "grade_edges"  # notes, which the file has under `about`
# The notes that are of the features or of the fit. Any other is left out.
_NOTES = (
    *("alleles", "places", "titles", "image_shape", "layout", "samples", "had_zeros"),
    *("given_bounds", "rows_were_left_out", "n_init", "ending", "batches", "batch_column"),
    *("markers", "reference_bias", "remarks", "questions", *OF_RATINGS),
)
_FLAGS = "layout", "samples", "missing", "duplicates"  # Others may name a sample.
_MOST_OF_AN_ARCHETYPE = 0.9


def without_samples(model: Fitted) -> Fitted:
    if model.aggregates:
        return model
    _check_features_are_no_samples(model)
    posterior, notes = model.posterior, model.notes
    if posterior is not None:
        covariances, levels = posterior.column_covariances, posterior.levels
        posterior = replace(
            posterior,
            column_covariances=covariances.mean(axis=0, keepdims=True),
            levels=levels and levels._replace(columns=levels.columns[:0]),
        )
    flags = notes.get("reading", {}).get("flags", {})
    kept = {name: notes[name] for name in _NOTES if name in notes} | {
        "reading": {"flags": {name: flags[name] for name in _FLAGS if name in flags}},
        # A reason may quote an entry.
        "chosen": {
            name: [one, "as in the fit"] for name, (one, _) in notes.get("chosen", {}).items()
        },
    }
    return replace(
        model,
        H=model.H[:, :0],
        sample_scale=None if model.sample_scale is None else model.sample_scale[:0],
        learned=model.learned_at("n", slice(0)),
        column_labels=None if model.column_labels is None else np.empty(0, object),
        B=None,
        known_columns=None,
        ruled_out=None,
        seen=model.seen.of_columns(np.empty(0, np.int64)),
        notes=kept,
        posterior=posterior,
        aggregates={name: np.asarray(getattr(model, name), np.float64) for name in AGGREGATES},
    )


def _check_features_are_no_samples(model: Fitted) -> None:
    (rank, n), cause = model.H.shape, None
    if model.notes.get("users_are_features"):
        cause = "its rows are the users. Fit again with the users as the samples"
    elif n <= rank - model.about.n_known:
        cause = "it has a component for each sample. Fit again with a lower rank"
    elif "batch" in model.learned and 1 in np.bincount(model.learned["batch"].astype(int)):
        cause = "a batch has a single sample, which its factors would show. Merge it with another"
    elif model.B is not None and "scene_shape" not in model.notes:
        B = model.B.toarray()
        if (B.max(axis=0) > _MOST_OF_AN_ARCHETYPE * B.sum(axis=0)).any():
            cause = "an archetype is a single sample. Fit again without archetypal=True"
    if cause:
        raise ValueError(f"This model cannot be saved without its samples: {cause}.")
