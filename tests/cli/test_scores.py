import json

import numpy as np
import pytest


def test_the_baseline_of_counts_is_each_features_mean_at_each_samples_size(command):
    """One topic is that baseline, however skewed the samples' sizes are."""
    rng = np.random.default_rng(0)
    np.save("counts.npy", rng.poisson(np.outer(rng.lognormal(3, 1.5, 60), rng.random(20) + 0.5)))
    words = "fit", "counts.npy", "-r", 1, "--loss", "poisson", "--holdout", 0.2, "--json"
    summary = json.loads(command(*words).out)
    assert summary["baseline_deviance"] == pytest.approx(summary["test_deviance"], rel=1e-2)
