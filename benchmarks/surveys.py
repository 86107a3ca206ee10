"""Answers in categories, beside the latent classes of StepMix."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measure import FIXED, installed, timed
from bssmf import bssmf, from_answers
from bssmf._files.download import data_folder


def _sets():
    """Yield people × questions, with codes from 0 and NaN for no answer."""
    nonvoters = pd.read_csv(data_folder() / "survey/nonvoters.csv.gz")
    for name, frame in {
        "nonvoters: 1,500 people, 25 questions": nonvoters.iloc[:1500, 3:28],
        "nonvoters: 3,000 others, 42 other questions": nonvoters.iloc[1500:4500, 28:70],
        "bfi": pd.read_csv(data_folder() / "survey/bfi.csv").iloc[:, 1:26],
    }.items():
        yield name, frame.where(frame > 0).rank(method="dense") - 1


def _ours(train, rank, people, questions, answers):
    data = from_answers(train, categorical=list(train))
    seconds, model = timed(partial(bssmf, data, rank, **FIXED))
    rows = [f"{train.columns[q]}: {answer}" for q, answer in zip(questions, answers, strict=True)]
    W = model.to_frames()[0].loc[rows].to_numpy()
    return seconds, np.einsum("ek,ke->e", W, model.H[:, people])


def _latent_classes(train, rank, people, questions, answers):
    from stepmix.stepmix import StepMix

    peer = StepMix(rank, measurement="categorical_nan", random_state=0, verbose=0, progress_bar=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its defaults may run out of iterations.
        seconds, _ = timed(partial(peer.fit, train.to_numpy()))
    chances = peer.get_parameters()["measurement"]["pis"].reshape(rank, train.shape[1], -1)
    classes = peer.predict_proba(train.to_numpy())[people]
    return seconds, np.einsum("ek,ke->e", classes, chances[:, questions, answers])


def surveys(bench):
    if bench.smoke or not installed("stepmix"):
        return
    for name, frame in _sets():
        held = (np.random.default_rng(0).random(frame.shape) < 0.1) & frame.notna().to_numpy()
        test = *np.nonzero(held), frame.to_numpy()[held].astype(int)
        _ours(frame.mask(held), 4, *test)
        for rank in 4, 8:
            runs = (tool(frame.mask(held), rank, *test) for tool in (_ours, _latent_classes))
            ours, theirs = ((s, f"{-np.log(p.clip(1e-12)).mean():.4f}") for s, p in runs)
            job = f"{name}, r = {rank}"
            bench.defaults(job, "StepMix", "held-out log-loss", ours, theirs, table="Surveys")
            met = float(ours[1]) <= float(theirs[1]) and ours[0] < theirs[0]
            bench.target(
                f"{job}: StepMix", f"{ours[1]} against {theirs[1]}", "no higher, sooner", met
            )


CASES = [surveys]
