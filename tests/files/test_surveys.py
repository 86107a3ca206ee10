"""Answers in words are coded in one way, from a frame, a file, the command and the estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bssmf import bssmf, from_answers, load, read, select_rank, split_columns, split_entries
from bssmf._cli import main

SCALE = ["never", "sometimes", "often"]
CODING = {"categorical": ["code"], "order": {"news": SCALE}}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    kind = np.arange(60) % 2
    return pd.DataFrame(
        {
            "votes": np.where(kind, "yes", "no"),
            "travel": np.where(kind, "bus", rng.choice(["car", "None"], 60)),
            "news": rng.choice(SCALE, 60),
            "code": rng.integers(1, 4, 60),
            "age": rng.integers(18, 80, 60),
        }
    )


@pytest.fixture
def saved(tmp_path):
    def save(frame, name="survey.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save


def test_case_and_spaces_make_no_answer_and_a_blank_is_a_gap():
    data = from_answers(pd.DataFrame({"q": ["Yes", " yes", "Yes", "y", "no", "", "?", None]}))
    assert data.row_labels.tolist() == ["q: no", "q: Yes"]
    assert_array_equal(data.matrix[1], [1, 1, 1, 1, 0, np.nan, np.nan, np.nan])


def test_typography_makes_no_answer():
    cells = ["Don't know", "don\u2019t know.", "y", "Yes\u200b", "N", "no.", "\u2014", "n.a."]
    matrix = from_answers(pd.DataFrame({"q": cells})).matrix
    assert_array_equal([0, 1, 2] @ matrix, [0, 0, 2, 2, 1, 1, np.nan, np.nan])


@pytest.mark.parametrize("day", ["{} March 2024", "Mar {}, 2024", "Friday, March {}th, 2024 9:00"])
def test_dates_with_the_months_name_are_left_out(frame, saved, day):
    with pytest.warns(UserWarning, match="'sent' left out as dates"):
        assert len(read(saved(frame.assign(sent=frame.code.map(day.format)))).questions) == 5


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    "texts",
    [
        ["Do you vote?", "How do you travel?", "How often?"],
        ["Do you vote?", "How you travel", "How often?"],
        ["Voted last time", "Way to work", "News"],
    ],
)
def test_a_second_header_is_no_respondent(frame, saved, count, texts):
    frame = frame[["votes", "travel", "news"][:count]]
    wording = pd.DataFrame([texts[:count]], None, list(frame))
    quoted = texts[0].lower().rstrip("?")
    for code in from_answers, lambda frame: read(saved(frame)):
        with pytest.raises(ValueError, match=rf"ow 1 below the header \('{quoted}"):
            code(pd.concat([wording, frame]))
    with pytest.raises(ValueError, match="Row 61 below the header"):
        from_answers(pd.concat([frame, pd.DataFrame([list(frame)], None, list(frame)), frame]))


@pytest.mark.parametrize("first", ["votes", "code", "age"])
def test_two_questions_are_not_taken_for_clicks(frame, saved, first):
    pairs = frame[[first, "news"]]
    with pytest.raises(ValueError, match="--layout table"):
        read(saved(pairs))
    assert read(saved(pairs), layout="table").shape[1] == 60
    assert read(saved(pairs.set_axis(["customer", "news"], axis=1))).kind == "clicks"


def test_three_questions_that_pass_for_ratings_get_the_way_out(frame, saved):
    path = saved(frame[["code", "news", "age"]])
    with pytest.raises(ValueError, match="--layout table"):
        read(path)
    assert read(path, layout="table", categorical=["code"]).shape == (7, 60)


def test_a_rare_first_answer_is_a_header_only_if_nothing_shows_a_respondent(saved):
    travel = ["boat", *["bus", "car", "bike"] * 20]
    with pytest.raises(ValueError, match="Row 1 below the header"):
        from_answers(pd.DataFrame({"travel": travel}))
    beside_numbers = pd.DataFrame({"trust": np.resize([1, 2, 3, 4, 5], 61), "travel": travel})
    among_rare_ones = pd.DataFrame({"travel": [*travel, "horse", "tram"]})
    for coded in from_answers(among_rare_ones), read(saved(beside_numbers), layout="table"):
        assert "travel: boat" in coded.row_labels


@pytest.mark.parametrize(
    ("cells", "cause"), [(["x", "", ""], "box to tick"), (["yes", "no", "#REF!"], "spreadsheet's")]
)
def test_ticks_and_a_spreadsheets_errors_are_no_answers(frame, saved, cells, cause):
    with pytest.raises(ValueError, match=cause):
        read(saved(frame.assign(q=cells * 20)))


@pytest.mark.parametrize(
    "name", ["Weight (final)", "WTFINAL", "weight_2020", "anweight", "wtssall", "Gewicht"]
)
def test_a_weight_is_known_by_its_usual_names(frame, saved, name):
    with pytest.warns(UserWarning, match="left out as weights"):
        assert len(read(saved(frame.assign(**{name: [0.5, 1.5] * 30}))).questions) == 5


def test_one_rare_answer_in_the_first_row_is_no_header():
    frame = pd.DataFrame({"q": ["Prefer not to say"] + ["bus", "train"] * 9})
    assert from_answers(frame).shape == (3, 19)


def test_a_feature_named_w_and_an_imputed_genotype_are_no_weights(saved):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(0, 0.4, (60, 5)), columns=["y", "v", "w", "sn", "pond"])
    assert read(saved(table / table.mean())).shape == (5, 60)
    calls = pd.DataFrame(rng.binomial(2, 0.5, (100, 30)) * 1.0).add_prefix("rs")
    calls["rs0"] = [0.5, 1, 2, 1] + [0, 1, 2, 1] * 24
    assert len(bssmf(calls.T, 2, 0, 2).W) == 30


def test_the_same_choices_in_two_orders_are_asked_about(frame, saved):
    frame = frame.assign(pets=["cat;dog", "dog; cat", "cat"] * 20)
    with pytest.raises(ValueError, match=r"both 'cat;dog' and 'dog; cat'.*--categorical pets"):
        read(saved(frame))
    assert len(read(saved(frame), categorical="pets").questions[-1][2]) == 3


def test_fractions_that_average_1_among_answers_are_asked_about_under_any_name(saved):
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.integers(1, 6, (40, 6)), columns=list("abcdef"))
    weighted = answers.assign(paino=[0.5, 1.5] * 20)
    for code in from_answers, lambda one: read(saved(one)), lambda one: bssmf(one.T, 2):
        with pytest.raises(ValueError, match="'paino' may be each sample's weight"):
            code(weighted)
    with pytest.raises(ValueError, match="'w' may be each sample's weight"):
        read(saved(answers.assign(w=[0.5, 1.7] * 20)))
    assert read(saved(weighted), numeric="paino").shape == (7, 40)
    assert read(saved(weighted.assign(paino=[0.5, 1.7] * 20))).shape == (7, 40)
    assert read(saved(weighted + np.c_[rng.random((40, 6)), np.zeros(40)])).shape == (7, 40)


def test_groups_that_differ_only_in_case_are_asked_about(frame, saved, tmp_path, capsys):
    teams = ["North", "north", "south"] * 20
    (tmp_path / "teams").write_text("\n".join(teams))
    for data, source in (frame.assign(team=teams), "team"), (frame, str(tmp_path / "teams")):
        assert main(["fit", saved(data), "-r", "2", "--groups", source])
        assert "both 'North' and 'north'" in capsys.readouterr().err
    alleles = saved(frame.assign(team=["AA", "Aa", "aa"] * 20))
    assert not main(["fit", alleles, "-r", "2", "--groups", "team"])


def test_an_ignored_column_stays_ignored_in_another_order(saved, tmp_path, capsys):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 5)), columns=list("abcde"))
    model, printed = str(tmp_path / "model.npz"), []
    assert not main(["fit", saved(table), "-r", "2", "--ignore", "c", "-o", model])
    for new in table, table.iloc[:, ::-1], table.drop(columns="c"):
        capsys.readouterr()
        assert not main(["transform", model, saved(new, "new.csv")])
        printed.append(np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=","))
    assert_allclose(printed[1:], [printed[0]] * 2, atol=1e-12)


def test_a_plain_frames_weights_are_refused_but_body_weights_are_fitted():
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.integers(1, 6, (40, 6)), columns=list("abcdef"))
    weighted = answers.assign(weight=[0.5, 1.5] * 20)
    for X in weighted.T, weighted, answers.assign(weight=rng.uniform(500, 900, 40)).T:
        for fit in lambda X: bssmf(X, 2), lambda X: select_rank(X, [2]):
            with pytest.raises(ValueError, match=r"from_answers\(frame, ignore=\['weight'\]"):
                fit(X)
    assert bssmf(weighted.T, 2, check=False).transform(weighted.T).shape == (2, 40)
    model = bssmf(from_answers(weighted, ignore=["weight"]), 2, sample_weight="weight")
    assert list(model.row_labels) == list("abcdef")
    body = pd.DataFrame(rng.normal([170, 70, 85], 9, (40, 3)), None, ["height", "weight", "waist"])
    model = bssmf(body.round().T, 2, random_state=0)
    assert list(model.row_labels) == list(body)
    assert model.transform(body.round()[:2].T).shape == (2, 2)
    assert len(bssmf(answers.assign(WT1=[0.5, 1.7] * 20).T, 2).W) == 7


def test_a_file_is_coded_as_its_frame_is(frame, saved):
    ours, theirs = read(saved(frame), **CODING), from_answers(frame, **CODING)
    assert ours.row_labels.tolist() == theirs.row_labels.tolist()
    assert ours.simplices.tolist() == [0, 0, 1, 1, 1, -1, 3, 3, 3, -1]
    assert_array_equal(ours.matrix, theirs.matrix)
    assert_array_equal(ours.matrix[5], [SCALE.index(one) + 1 for one in frame.news])


def test_what_is_no_answer_is_named_and_kept_aside(frame, saved):
    frame = frame.assign(
        RespId=np.arange(60) + 700,
        comment=[f"I would say {k} things" for k in range(60)],
        day=["2020-01-05", "2020-01-06"] * 30,
        weight=[0.5, 1.5] * 30,
    )
    for code in from_answers, lambda frame: read(saved(frame)):
        with pytest.warns(UserWarning, match="free text.*dates.*sample_weight='weight'"):
            data = code(frame)
        assert set(data.sample_table) == {"RespId", "comment", "day", "weight"}
        assert len(data.questions) == 5


def test_a_column_that_may_be_a_group_is_asked_about(frame, saved):
    votes = pd.DataFrame({"side": frame.travel} | dict.fromkeys("abcde", frame.votes))
    with pytest.raises(ValueError, match=r"--ignore side.*--categorical side"):
        read(saved(votes))
    with pytest.raises(ValueError, match=r"ignore=\['side'\]"):
        from_answers(votes)
    assert read(saved(votes), ignore="side").sample_table.side.tolist() == votes.side.tolist()
    assert read(saved(votes), categorical="side").shape == (13, 60)


@pytest.mark.parametrize("columns", [["votes", "age", "code"], ["votes", "travel", "code"]])
def test_a_first_column_of_yes_and_no_holds_neither_labels_nor_users(frame, saved, columns):
    assert read(saved(frame[columns])).row_labels.tolist()[:2] == ["votes: no", "votes: yes"]


def test_a_weight_is_told_from_a_body_weight(saved):
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.integers(1, 6, (40, 6)), columns=list("abcdef"))
    with pytest.warns(UserWarning, match="'weight' left out"):
        assert read(saved(answers.assign(weight=[0.5, 1.5] * 20))).shape == (6, 40)
    body = rng.normal(70, 9, 40)
    assert read(saved((answers + rng.random((40, 6))).assign(weight=body))).shape == (7, 40)
    with pytest.raises(ValueError, match="--numeric weight"):
        read(saved(answers.assign(weight=body)))
    assert read(saved(answers.assign(weight=body)), numeric="weight").shape == (7, 40)


@pytest.mark.parametrize("cells", [["1", "2", "x"], ["5 kg", "6 kg", "7 kg"], ["ND", "ND", "2"]])
def test_numbers_with_words_or_units_are_no_categories(frame, saved, cells):
    for code in from_answers, lambda frame: read(saved(frame)):
        with pytest.raises(ValueError, match=r"is not a (finite )?number"):
            code(frame.assign(age=cells * 20))


def test_an_answer_off_its_scale_is_an_error(frame):
    with pytest.raises(ValueError, match="'often' in column 'news' is not on its scale"):
        from_answers(frame, order=SCALE[:2])


def test_new_respondents_are_coded_as_the_old_ones(frame, saved, tmp_path):
    data = from_answers(frame, **CODING)
    model = bssmf(data, 2, random_state=0)
    assert_allclose(model.W[2:5].sum(axis=0), 1)
    expected = model.transform(data)[:, [1, 3]]
    new = frame.iloc[[1, 3], ::-1].rename(columns=str.upper).assign(VOTES="Y")
    model.save(tmp_path / "public.npz", samples=False)
    for one in model, load(tmp_path / "public.npz"), pickle.loads(pickle.dumps(model)):
        for given in new, from_answers(new), read(saved(new), layout="table"):
            assert_allclose(one.transform(given), expected, atol=1e-4)
    with pytest.warns(UserWarning, match="travel: boat"):
        found = model.transform(from_answers(new.assign(TRAVEL="boat")))
    assert_allclose(found, model.transform(new.assign(TRAVEL="")))


def test_an_answer_is_held_out_whole(frame):
    data = from_answers(frame.assign(side="a"), ignore="side")
    gaps = np.isnan(split_entries(data, 0.3, 0)[0].matrix[data.simplices == 1])
    assert gaps.any()
    assert (gaps == gaps[0]).all()
    assert len(split_columns(data, 10, random_state=0)[0].sample_table) == 50


def test_the_command_fits_neither_weights_nor_groups(frame, saved, tmp_path, capsys):
    model = str(tmp_path / "model.npz")
    file = saved(frame.assign(w=[1, 2] * 30, team=[1, 2, 3] * 20))
    flags = ["--sample-weight", "w", "--groups", "team", "--categorical", "code", "--order", *SCALE]
    assert not main(["fit", file, "-r", "2", "-o", model, *flags])
    assert list(load(model).row_labels) == list(from_answers(frame, **CODING).row_labels)
    capsys.readouterr()
    assert not main(["transform", model, saved(frame.iloc[:1, ::-1], "new.csv")])
    printed = capsys.readouterr().out.splitlines()[1].split(",")[1:]
    assert_allclose(np.array(printed, float), load(model).transform(frame[:1])[:, 0], atol=1e-3)


def test_the_estimator_takes_words_and_a_column_of_weights(frame):
    pytest.importorskip("sklearn")
    from bssmf import BSSMF

    estimator = BSSMF(2, random_state=0)
    mixtures = estimator.fit_transform(frame.assign(w=[1, 2] * 30), sample_weight="w")
    assert estimator.components_.shape == (2, 10)
    again = pickle.loads(pickle.dumps(estimator)).transform(frame.iloc[:1, ::-1])
    assert_allclose(again, mixtures[:1], atol=1e-4)
    assert estimator.score(frame) <= 0
