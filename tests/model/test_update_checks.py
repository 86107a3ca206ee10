"""`update` takes only data that is like the model's, and each entry once."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bssmf import bssmf, from_triplets, load, nmf, read
from bssmf._fields.ratings.seen import checksums_of
from bssmf._model import as_factorization, fitted_of

PRIOR = {"prior": "learned", "random_state": 0}


def ratings(m, n):
    rng = np.random.default_rng(0)
    tastes = rng.uniform(1, 5, (m, 2)) @ rng.dirichlet([0.4, 0.4], n).T
    items, users = np.nonzero(rng.random(tastes.shape) < 0.4)
    stars = rng.normal(tastes[items, users], 0.4).round().clip(1, 5)
    return np.split(rng.permutation(np.c_[items, users, stars].astype(int)).T, [300], axis=1)


NEW, OLD = ratings(150, 40)
ITEMS, USERS, STARS = NEW


def fit(lines=OLD, *bounds):
    return bssmf(from_triplets(*lines), 2, *bounds, **PRIOR)


@pytest.fixture(scope="module")
def model():
    return fit()


def one_coded(code):
    return np.r_[code, STARS[1:]]


@pytest.mark.parametrize(
    "fitted",
    [fit, lambda: fit(OLD, 1, 5), lambda: nmf(from_triplets(*OLD), 2, **PRIOR)],
    ids=["no bounds", "bounds", "nmf"],
)
def test_values_on_another_scale_are_refused(fitted):
    model, codes = fitted(), map(one_coded, (0, -1, 6, 9, 99))
    for values in 20 * STARS, 2 * STARS, STARS - 1, STARS / 5, STARS > 3, STARS**0, *codes:
        with pytest.raises(ValueError, match=r"scale.*check=False"):
            model.update(from_triplets(ITEMS, USERS, values))
    with pytest.raises(ValueError, match="--missing 9"):
        model.update(from_triplets(ITEMS, USERS, one_coded(9)))
    model.update(from_triplets(ITEMS, USERS, STARS**0), check=False)


@pytest.mark.parametrize(("times", "plus"), [(2, 0), (25, -25)])
def test_five_stars_are_refused_by_a_model_of_a_longer_scale(times, plus):
    model = fit((*OLD[:2], times * OLD[2] + plus))
    with pytest.raises(ValueError, match="scale"):
        model.update(from_triplets(*NEW))


def test_a_harsh_user_a_bad_item_and_many_newcomers_are_taken_in(model):
    model.update(from_triplets(range(100), [900] * 100, [1] * 100))
    model.update(from_triplets([900] * 40, range(40), [1, 2] * 20))
    model.update(from_triplets(ITEMS, USERS + 40, STARS))
    model.update(from_triplets(ITEMS + 150, USERS, STARS))


def test_even_one_click_is_no_rating_and_a_rating_is_no_click(command):
    Path("clicks.csv").write_text("user,item\n" + "".join(f"{j},{i}\n" for i, j, _ in OLD.T))
    Path("click.csv").write_text("user,item,timestamp\n3,900,1700000000\n")
    with pytest.raises(ValueError, match="lists clicks"):
        fit().update(read("click.csv"))
    command("fit", "clicks.csv", "-r1", "-o", "model")
    with pytest.raises(ValueError, match="model is of clicks"):
        load("model").update(from_triplets(*NEW))
    for count in 1, 0:
        assert f"in {count} entries" in command("update", "model", "click.csv", "-o", "model").out


@pytest.mark.parametrize("shape", [(150, 40), (40, 150), (80, 80)])
def test_swapped_users_and_items_are_refused_where_both_are_numbers(shape):
    (items, users, stars), old = ratings(*shape)
    with pytest.raises(ValueError, match=r"swapped.*check=False"):
        fit(old).update(from_triplets(users, items, stars))


@pytest.mark.parametrize(
    ("spelling", "given"),
    [("{:03}", 7), ("{:03}", "7"), ("{}", "007"), ("{}", " 7"), ("u{:03}", "u7"), ("u{}", "U7")],
)
def test_a_known_id_with_other_padding_does_not_become_a_stranger(spelling, given):
    model = fit((OLD[0], list(map(spelling.format, OLD[1])), OLD[2]))
    with pytest.raises(ValueError, match=f"has '{spelling.format(7)}'"):
        model.update(from_triplets([1], [given], [3]))
    assert model.update(from_triplets([1], [given], [3]), check=False).H.shape[1] == 41


def test_numbers_for_all_users_are_refused_where_the_model_has_names():
    model = fit((OLD[0], list(map("u{}".format, OLD[1])), OLD[2]))
    with pytest.raises(ValueError, match="another kind"):
        model.update(from_triplets(ITEMS, USERS + 1000, STARS))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("step", [1, 0.1])
def test_a_replay_changes_nothing_in_part_or_after_saving(dtype, step, tmp_path):
    old, new = ((*lines[:2], (step * lines[2]).astype(dtype)) for lines in (OLD, NEW))
    fit(old).update(from_triplets(*new)).save(tmp_path / "model")
    once = load(tmp_path / "model")
    for lines in new, old, [part[:1] for part in old], [part[new[2] < 2 * step] for part in new]:
        again = pickle.loads(pickle.dumps(once)).update(from_triplets(*lines))
        assert_array_equal(again.reconstruct(), once.reconstruct())
        assert fitted_of(again).about == fitted_of(once).about


@pytest.mark.parametrize("dense", [False, True])
def test_of_all_the_ratings_so_far_only_the_new_ones_count(dense):
    table = pd.DataFrame(OLD.T).pivot(index=0, columns=1, values=2)
    model = bssmf(table, 2, **PRIOR) if dense else fit()
    whole, new = (model.update(from_triplets(*lines)) for lines in (np.c_[OLD, NEW], NEW))
    assert_array_equal(whole.reconstruct(), new.reconstruct())


@pytest.mark.parametrize(("was", "now"), [(1, 2), (2, 1), (4, 5), (5, 1)])
def test_a_changed_rating_counts_once(model, was, now):
    item, user, _ = OLD[:, OLD[2] == was][:, 0]
    once = model.update(change := from_triplets([item], [user], [now]))
    assert abs(once.predict(item, user) - now) < abs(model.predict(item, user) - now)
    assert_array_equal(once.update(change).H, once.H)


def test_the_values_of_usual_scales_have_different_checksums():
    for scale in np.arange(101.0), np.arange(-10, 10.5, 0.5):
        assert len(set(checksums_of(scale)) - {0}) == len(scale)


def test_only_a_model_that_can_take_in_ratings_keeps_checksums():
    for X, prior in (from_triplets(*OLD), None), (from_triplets(*OLD[:2], OLD[2] ** 0), "learned"):
        assert fitted_of(bssmf(X, 1, prior=prior)).seen.checksums is None


def test_a_model_without_checksums_refuses_its_old_entries_and_knows_its_new_ones(model):
    fitted = fitted_of(model)
    old = as_factorization(replace(fitted, seen=replace(fitted.seen, checksums=None), notes={}))
    with pytest.raises(ValueError, match="already has"):
        old.update(from_triplets(*OLD))
    for values in STARS**0, 2 * STARS:
        with pytest.raises(ValueError, match="scale"):
            old.update(from_triplets(ITEMS, USERS, values))
    once = old.update(from_triplets(*NEW))
    assert_array_equal(once.update(from_triplets(*NEW)).H, once.H)


@pytest.mark.parametrize("first", [0, -(2**62), 2**53, 2**63 - 20, 2**64 - 50, 2**70])
@pytest.mark.parametrize("form", [list, np.array, lambda ids: list(map(str, ids))])
def test_large_ids_stay_as_given(first, form, tmp_path):
    model = fit([[first + one for one in ids.tolist()] for ids in OLD[:2]] + [OLD[2]])
    known = model.column_labels.tolist()
    assert known == list(range(first, first + 40))
    for fresh in -5, 2**63 + 501, 2**53 + 501:
        model = model.update(from_triplets(form([fresh]), form([fresh]), [4]))
        model = model.update(from_triplets(form([first + 1]), form([first + 1]), [4]))
        model.save(tmp_path / "model")
        model, known = load(tmp_path / "model"), [*known, fresh]
        assert list(model.recommend_all(1)) == known
        assert fresh in dict(model.recommend(first + 1, 200))
        many = model.predict(first, np.array([first + 1] * 2000))
        assert_array_equal(many, model.predict(first, first + 1))


def test_ids_that_lost_digits_as_floats_are_refused(model):
    for ids in np.array([2.0**60, 1]), [2**60 + 1, 2.0], np.array([2**25, 1], "f4"):
        with pytest.raises(ValueError, match="lost digits"):
            from_triplets([1, 2], ids, [3, 4])
    with pytest.raises(ValueError, match="lost digits"):
        model.update(pd.DataFrame({2.0**60: [3]}, [1]))


def test_the_command_prints_large_ids_as_given(command):
    big = 2**64 - 200
    fit([ids.astype("u8") + np.uint64(big) for ids in OLD[:2]] + [OLD[2]]).save("model")
    Path("new.csv").write_text(f"user,item,rating\n{big - 1},{big - 3},5\n{big + 1},{big - 3},4\n")
    assert "1 new features and 1 new" in command("update", "model", "new.csv", "-o", "model").out
    assert f"\n{big - 3}," in command("recommend", "model", str(big), "-n200").out
    assert f"\n{big - 1},{big - 3}," in command("predict", "model", "new.csv").out
