"""A survey's answers as rows of numbers, and new respondents coded as the old ones were."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any
from unicodedata import normalize

import numpy as np

from bssmf._common.warning import warn
from bssmf._data.foreign_frames import as_pandas, column_of_ids, labels_of
from bssmf._data.labels import Labelled

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", "?", "-", ".", "\\n"}
MISSING.add("n.a")  # as `key_of` spells it
_GAPS = MISSING - {"none"}  # Among words, "None" is an answer.
_AS_TYPED = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--", "\u200b\ufeff")
_YES_NO = {"y": "yes", "n": "no", "yes": "yes", "no": "no"}
_MOST_ANSWERS, _LONGEST_SCALE, _MOST_COMPARED, _MOST_QUESTIONS = 50, 11, 200, 2000
_BY_CHANCE = 0.02  # the most, at which a first row of unique answers is taken for a header
_DATE = re.compile(
    r"\d{1,4}([-/.])(\d\d?|[a-z]{3})\1\d{2,4}(\b|t)|\d\d?:\d\d(:|$)"
    r"|([a-z]+,? )?(\d\d?\w*\.? [a-z]{3,9}|[a-z]{3,9}\.? \d\d?\w*),? (19|20)\d\d\b"
)
_AMOUNT = re.compile(r"[<>~$€£]? ?-?\d[\d.,]* ?[%$€£a-zµ°/]{0,4}|-?inf|#\S+[!?]")
_GROUP = re.compile(r"(.* )?(party|group|class|label|cluster|segment|cohort|species|arm|wave)")
_WEIGHT = re.compile(
    r"((?P<plain>survey|sampling|design|post ?strat\w*|raked?|raking|pspw|(an|p|d)(?=weight))"
    r"|sample|case|final|person|resp\w*|pop\w*|household|hh)? ?(weight(s|ing)?|wt|wgt|w?ght"
    r"|gewicht(ung)?|poids|pesos?|pond[eé]ra(tion|dor)|v[ie]kt|vægt|waga|weging)"
    r" ?(final|factor|var\w*|pop\w*|ss\w*|(w|wave) ?\d+|\d|\d{4})?"
)

# A question is [name, kind, answers], as the model file has it. Its kind is "number", "scale" or
# "categories".
Questions = list[list[Any]]


class Doubt(ValueError):
    """Columns that can be taken in several ways. Each way is a keyword, and what it is for."""

    def __init__(self, cause: str, columns: Sequence[str] = (), **ways: str) -> None:
        self.cause, self.columns, self.ways = cause, list(columns), ways
        super().__init__(self.spelled(lambda way, names: f"from_answers(frame, {way}={names})"))

    def spelled(self, spell: Callable[[str, list[str]], str]) -> str:
        ways = (f"{spell(way, self.columns)} {use}" for way, use in self.ways.items())
        return f"{self.cause} Give {', or '.join(ways)}." if self.ways else self.cause


def _text(cell: Any) -> str:
    whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return " ".join(str(int(cell) if whole else cell).split())


def key_of(cell: Any) -> str:
    """Return a text without its case, its typography, and a full stop after a word."""
    key = normalize("NFKC", _text(cell)).translate(_AS_TYPED).casefold().strip()
    return key.removesuffix(".") if key[-2:-1].isalpha() else key


def _answer_key(cell: Any) -> str:
    return _YES_NO.get(key := key_of(cell), key)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else [given] if np.isscalar(given) else list(given)


def matching(names: Sequence[Any], wanted: Any) -> list[Any]:
    """Return the columns that these names, or patterns such as Q*, stand for."""
    found = []
    for one in _listed(wanted):
        same = [name for name in names if key_of(name) == key_of(one)]
        same = same or [name for name in names if fnmatchcase(key_of(name), key_of(one))]
        if not same:
            shown = ", ".join(map(repr, names[:20]))
            raise Doubt(f"There is no column {one!r}. Name one such as {shown}.")
        found += same
    return found


def _texts(column: Any, missing: Any = (), spell: Callable[[Any], str] = _text) -> Any:
    """Return the cells as tidy text, with NaN for a gap."""
    gaps, column = _GAPS | set(map(key_of, _listed(missing))), column.astype(object)
    texts = {cell: spell(cell) for cell in column.dropna().unique() if key_of(cell) not in gaps}
    return column.map(texts.get).astype(object)


def _counts(column: Any, missing: Any = ()) -> Counter[str]:
    return Counter(_texts(column, missing, key_of).dropna())


def _is_number(key: str) -> bool:
    return re.fullmatch(r"[-+]?[\d., ]*\d\.?(e[-+]?\d+)?|true|false", key) is not None


def _is_free(counts: Counter[str], n: int) -> bool:
    """Say whether these words repeat too little to be a choice among answers."""
    distinct, filled = len(counts), counts.total()
    if distinct == filled and not counts.keys() <= _YES_NO.keys():
        return distinct > 5 or 2 * filled < n or any(key.count(" ") > 4 for key in counts)
    return distinct > _MOST_ANSWERS or distinct > max(_LONGEST_SCALE, filled / 2)


def in_words(column: Any, missing: Any = ()) -> bool:
    """Numbers with a stray word among them, or with units, are not words: they are an error."""
    if column.dtype.kind in "biuf":
        return False
    counts = _counts(column, [*_listed(missing), "none"])
    numbers = [key for key in counts if _is_number(key) and not _DATE.match(key)]
    amounts = {
        *numbers,
        *(key for key in counts if _AMOUNT.fullmatch(key) and not _DATE.match(key)),
    }
    if 2 * len(amounts) > len(counts) or not counts:
        return False
    return not numbers or _is_free(counts, len(column))


def _numbers(column: Any, missing: Any = ()) -> Any:
    import pandas as pd

    if column.dtype.kind in "biuf":
        codes = pd.to_numeric(pd.Series(_listed(missing), dtype=object), errors="coerce")
        values = column.to_numpy(np.float64, na_value=np.nan)
        return np.where(np.isin(values, codes), np.nan, values)
    texts = _texts(column, [*_listed(missing), "none"])
    truth = texts.map(lambda text: {"true": "1", "false": "0"}.get(key_of(text), text))
    values = pd.to_numeric(truth, errors="coerce").to_numpy(np.float64)
    if len(stray := texts[np.isnan(values)].dropna()):
        raise Doubt(
            f"{stray.iloc[0]!r} in column {column.name!r} is not a number. Correct it, or name it "
            "in missing if it stands for no answer.",
            [column.name],
            categorical="if the column holds categories",
        )
    return values


def _holds_dates(column: Any) -> bool:
    """A spreadsheet counts its dates in days from 1900."""
    named = re.search(r"(date|timestamp)$", key_of(column.name)) and column.dtype.kind in "iuf"
    return column.dtype.kind in "mM" or bool(named and column.dropna().gt(20_000).all())


def _is_an_answer(column: Any) -> bool:
    if column.dtype.kind not in "biuf":
        return True
    values = column.dropna().astype(float)
    return bool(values.nunique() <= _LONGEST_SCALE and not (values % 1).any())


def may_be_weight(name: Any) -> re.Match[str] | None:
    words = re.sub(r"[\W_]+", " ", str(name).lower()).strip()
    return None if name == "WT1" else _WEIGHT.fullmatch(words)  # WT1 is a gene.


def _may_average_one(frame: Any) -> list[Any]:
    """Return the few columns of fractions whose first values are near 1, as weights are."""
    if len(frame) <= 2 * _LONGEST_SCALE or frame.shape[1] > _MOST_QUESTIONS:
        return []
    first = frame.iloc[:_MOST_COMPARED].select_dtypes("floating")
    values = np.nan_to_num(first.to_numpy(np.float64, na_value=np.nan), nan=1).clip(-1e9, 1e9)
    near = ((values % 1 > 0).mean(axis=0) > 0.5) & (np.abs(values.mean(axis=0) - 1) < 0.3)
    return list(first.columns[near]) if 3 * near.sum() <= frame.shape[1] else []


def weights_in(frame: Any, asks: bool = True, settled: Any = ()) -> list[Any]:
    """Return the columns that are plainly the samples' weights, and ask about a doubtful one."""
    found, nameless = [], _may_average_one(frame)
    for name in (name for name in frame.columns if name in nameless or may_be_weight(name)):
        if name in settled or frame[name].ndim > 1 or frame[name].dtype.kind not in "iuf":
            continue
        values, named = frame[name].dropna().astype(float), may_be_weight(name)
        if not len(values) or values.min() < 0:
            continue
        others = frame.iloc[:, : _MOST_COMPARED + 1].drop(columns=name, errors="ignore")
        survey = 2 * sum(_is_an_answer(one) for _, one in others.items()) > others.shape[1]
        off, near = abs(values.mean() - 1), 0.25 if name == "w" else 0.01
        rated = _is_an_answer(values) and values.max() <= _LONGEST_SCALE and off > 0
        counted, plain = values.min() == 0 and not (values % 1).any(), named and named["plain"]
        if (rated or counted) and not plain:
            continue
        if plain or (named and off < (0.25 if survey else 0.001)):
            found.append(name)
        elif asks and ((survey or off < 0.05) if named else (survey and off < near)):
            raise Doubt(
                f"The column {name!r} may be each sample's weight in the survey, or a measurement.",
                [name],
                ignore="for a survey's weight, which sample_weight (--sample-weight) can then name",
                numeric="to fit it",
            )
    return found


def refuse_weights(X: Any) -> None:
    """A frame of features × samples goes by the rule for files, but has no place to keep them."""
    for across, axis in (True, X.index), (False, X.columns):
        if axis.dtype.kind in "iuf" or not axis.is_unique:
            continue
        # A sample named WT is a wild type.
        names = [one for one in axis if may_be_weight(one) and (across or "ght" in key_of(one))]
        if across and len(axis) <= _MOST_QUESTIONS:
            names += _may_average_one(X.iloc[:, :_MOST_COMPARED].T)
        if not names:
            continue
        names = list(dict.fromkeys([*axis[:_MOST_COMPARED], *names]))
        frame = (X.loc[names].T if across else X[names]).infer_objects()
        # In a few samples, any whole numbers look like answers.
        if found := weights_in(frame, asks=across and len(frame) > 2 * _LONGEST_SCALE):
            raise Doubt(
                f"{found[0]!r} holds the samples' weights. Take the frame with a sample in each "
                "row.",
                found,
                ignore="to keep them for sample_weight",
                numeric="to fit them",
            )


def _check_no_header_is_among(answers: Any, *, has_numbers: bool) -> None:
    """Survey tools put the wording under the names, and joined files repeat the names."""
    if not answers.shape[1] or len(answers) < 10:
        return
    is_name = (answers == [key_of(name) for name in answers]).all(axis=1).to_numpy()
    is_name = is_name & (answers.nunique() > 1).all()  # A ticked box may hold its own name.
    alone = ((answers == answers.iloc[0]).sum() == 1).all()
    # One or two rare answers may be chance, unless they are questions, or hardly a row has such.
    if alone and answers.shape[1] < 3:
        chance = np.prod([(~one.duplicated(keep=False)).mean() for _, one in answers.items()])
        asks = any(key.endswith("?") or key.count(" ") > 6 for key in map(str, answers.iloc[0]))
        alone = asks or (chance <= _BY_CHANCE and not has_numbers)
    if is_name.any() or alone:
        row = int(is_name.argmax())
        raise Doubt(
            f"Row {row + 1} below the header ({answers.iloc[row, 0]!r}, ...) looks like another "
            "header. Remove it, or move it further down if it is a respondent."
        )


def _ask_about_groups(found: dict[Any, Counter[str]], n_others: int, n: int) -> None:
    """Words of its own, in a column among others that are alike, may sort the respondents."""
    uses = Counter(key for counts in found.values() for key in counts)
    own = [
        name
        for name, counts in found.items()
        if all(uses[key] == 1 and key not in _YES_NO for key in counts) and 2 * len(counts) <= n
    ]
    rest = [counts for name, counts in found.items() if name not in own]
    alike = not rest or (not n_others and max(uses.values()) >= 0.8 * len(rest))
    odd = alike and n >= 10 and n_others + len(rest) >= 3 * len(own)
    if groups := [one for one in own if odd or _GROUP.fullmatch(key_of(one).replace("_", " "))]:
        raise Doubt(
            f"{', '.join(map(repr, groups))} may be groups of respondents, or answers.",
            groups,
            ignore="for groups, which stay at hand for --groups and shares",
            categorical="to fit the answers",
        )


def _ask_about_lists(found: dict[Any, Counter[str]]) -> None:
    """A question with boxes to tick may list the same choices in any order. A ranking may not."""
    for name, counts in found.items():
        met: dict[frozenset[str], str] = {}
        for key in counts:
            if (other := met.setdefault(frozenset(re.split(" ?[;,] ?", key)), key)) != key:
                raise Doubt(
                    f"Column {name!r} has both {other!r} and {key!r}. If they are one answer, "
                    "write them alike, or give each choice a column of yes and no.",
                    [name],
                    categorical="if they differ, as rankings do",
                )


def _warn_of_refusals(frame: Any, missing: Any) -> None:
    """On a scale that starts at 1, a negative number is a code."""
    for name, column in frame.select_dtypes("number").items():
        values = np.unique(_numbers(column, missing))
        if len(values) > 2 and values[0] < 0 and values[1] == 1 and _is_an_answer(column):
            warn(
                f"{values[0]:g} in column {name!r} is fitted as a number. If it stands for no "
                f"answer, give missing=[{values[0]:g}] (--missing {values[0]:g})."
            )
            return


def _scales(frame: Any, order: Any, missing: Any) -> dict[Any, list[str]]:
    """A scale that names no question is for each column that has most of its answers on it."""
    found = {
        name: list(map(_text, kind.categories))
        for name, kind in frame.dtypes.items()
        if getattr(kind, "ordered", False)
    }
    if isinstance(order, Mapping):
        pairs = [(matching(list(frame), [name]), scale) for name, scale in order.items()]
    else:
        scales, pairs = _listed(order), []
        for scale in [scales] if scales and np.isscalar(scales[0]) else scales:
            keys, counts = set(map(key_of, scale)), {c: _counts(frame[c], missing) for c in frame}
            on = [c for c, one in counts.items() if 2 * len(keys & one.keys()) > len(one)]
            if not on:
                raise Doubt(f"No column has the answers {scale}. Check the spelling of the order.")
            pairs.append((on, scale))
    for names, scale in pairs:
        if isinstance(scale, str) or not 1 < len(set(map(key_of, scale))) == len(scale):
            raise Doubt(
                f"The order {scale!r} is no scale. List its answers, once each, low to high."
            )
        found |= {name: list(map(_text, scale)) for name in names}
    return found


def _answers(texts: Any) -> list[str]:
    """Return each answer in its commonest spelling."""
    found = {_answer_key(text): text for text in texts.value_counts().index[::-1]}
    if error := next((one for one in found.values() if re.fullmatch(r"#[A-Z/0]+[!?]", one)), None):
        raise Doubt(
            f"{error!r} in column {texts.name!r} is a spreadsheet's error. Correct it, or name it "
            "in missing (--missing)."
        )
    return [found[one] for one in sorted(found, key=lambda k: (k.isdigit() and len(k), k))]


def find_questions(
    frame: Any, categorical: Any, order: Any, numeric: Any, missing: Any
) -> tuple[Questions, list[str]]:
    """Return how each column is to be coded, and a note on each one that is left out."""
    names, n = list(frame.columns), len(frame)
    if twice := [key for key, count in Counter(map(key_of, names)).items() if count > 1]:
        raise Doubt(f"Several columns are named {twice[0]!r}. Give each question its own name.")
    scales, numeric = _scales(frame, order, missing), matching(names, numeric)
    coded = {*matching(names, categorical), *frame.select_dtypes("category")} - set(numeric)
    open_ = [name for name in names if name not in {*coded, *scales, *numeric}]
    left = {name: "dates" for name in open_ if _holds_dates(frame[name])}
    left |= {name: "empty" for name in open_ if frame[name].isna().all()}
    left |= {name: "ids" for name in open_ if column_of_ids(frame[[name]]) is not None}
    words = {}
    for name in (name for name in open_ if name not in left and in_words(frame[name], missing)):
        counts = _counts(frame[name], missing)
        if 2 * sum(_DATE.match(key) is not None for key in counts) > len(counts):
            left[name] = "dates"
        elif _is_free(counts, n):
            left[name] = "free text or ids"
        else:
            words[name] = counts
    for name in weights_in(frame.drop(columns=list(left)), settled=set(names) - set(open_)):
        left[name] = f"weights: use them with sample_weight={name!r} (--sample-weight)"
    worded = frame[[name for name in names if name in {*words, *coded, *scales}]]
    has_numbers = frame.iloc[:1].select_dtypes("number").notna().any(axis=None)
    keys = worded.apply(lambda one: _texts(one, spell=key_of))
    _check_no_header_is_among(keys, has_numbers=has_numbers)
    ticked = [name for name, one in words.items() if len(one) == 1 and one.total() < 0.9 * n]
    if ticked and n >= 10:
        raise Doubt(
            f"Column {ticked[0]!r} has one answer and blanks, as a box to tick has. A blank is a "
            "gap: if it means no, write no in its place.",
            ticked,
            ignore="to do without",
        )
    _ask_about_groups(words, len(names) - len(left) - len(words), n)
    _ask_about_lists(words)
    questions: Questions = []
    for name in (name for name in names if name not in left):
        if name in scales:
            given = set(map(_answer_key, _counts(frame[name], missing)))
            if stray := given - set(map(_answer_key, scales[name])):
                raise Doubt(
                    f"{min(stray)!r} in column {name!r} is not on its scale. Add it to the order, "
                    "or name it in missing (--missing) if it stands for no answer."
                )
            questions.append([str(name), "scale", scales[name]])
        elif name not in coded and name not in words:
            questions.append([str(name), "number", []])
        elif answers := _answers(_texts(frame[name], missing)):
            questions.append([str(name), "categories", answers])
        else:
            left[name] = "empty"
    _warn_of_refusals(frame[[name for name in open_ if name not in left]], missing)
    if not questions:
        raise Doubt("No column holds answers. Name those that do in categorical (--categorical).")
    return questions, [f"column {name!r} left out as {why}" for name, why in left.items()]


def encode(frame: Any, questions: Questions, missing: Any = ()) -> Labelled:
    """Code the questions. A question or an answer that is unknown gives a gap, and a warning."""
    columns, n = {key_of(name): name for name in frame.columns}, len(frame)
    rows, labels, simplices, new = [], [], [], []
    absent = [name for name, *_ in questions if key_of(name) not in columns]
    if len(absent) == len(questions):
        raise Doubt(
            f"No column is one of the model's questions, such as {absent[0]!r}. Name them so."
        )
    for number, (name, kind, answers) in enumerate(questions):
        column = frame[columns[key_of(name)]] if key_of(name) in columns else None
        if column is None:
            values = np.full(n, np.nan)
        elif kind == "number":
            values = _numbers(column, missing)
        else:
            key, texts = _answer_key, _texts(column, missing)
            places = {key(answer): place for place, answer in enumerate(answers, 1)}
            values = texts.map({one: places.get(key(one)) for one in texts.dropna().unique()})
            new += [f"{name}: {one}" for one in texts[values.isna()].dropna().unique()]
            values = values.to_numpy(np.float64, na_value=np.nan)
        if kind == "categories":
            given = values == np.arange(1, len(answers) + 1)[:, None]
            rows += list(np.where(np.isnan(values), np.nan, given))
            labels += [f"{name}: {answer}" for answer in answers]
            simplices += [number] * len(answers)
        else:
            rows, labels, simplices = [*rows, values], [*labels, name], [*simplices, -1]
    for what, which in ("question(s) are absent", absent), ("answer(s) are new", new):
        if which:
            warn(f"{len(which)} {what}, such as {which[:5]}. They are gaps: check their spelling.")
    asked = [columns[key_of(name)] for name, *_ in questions if name not in absent]
    return Labelled(
        np.array(rows),
        np.array(labels, object),
        labels_of(frame.index),
        kind="table" if any(answers for *_, answers in questions) else None,
        sample_table=frame.drop(columns=asked),
        simplices=np.array(simplices) if max(simplices) >= 0 else None,
        questions=questions,
    )


def _decoded(data: Labelled) -> Any:
    """Return the answers that the matrix still holds, beside the columns that were left out."""
    import pandas as pd

    assert data.row_labels is not None
    rows, columns = iter(np.asarray(data.matrix, np.float64)), {}
    for name, kind, answers in data.questions or [[one, "number", []] for one in data.row_labels]:
        values = next(rows)
        if kind == "categories":
            values = values + sum(place * next(rows) for place in range(2, len(answers) + 1))
        columns[name] = (
            values if kind == "number" else pd.Series(values).map(dict(enumerate(answers, 1)))
        )
    table = {} if data.sample_table is None else data.sample_table.reset_index(drop=True)
    frame = pd.DataFrame({**table, **columns})
    if data.column_labels is None:
        return frame.rename_axis("(no labels)")
    return frame.set_axis(data.column_labels)


def coded_as(X: Any, questions: Questions | None) -> Any:
    """Return new respondents in a model's coding. Anything else is returned as it is."""
    if not questions:
        return X
    names = {key_of(name) for name, *_ in questions}
    if not isinstance(X, Labelled):
        frame = as_pandas(X, "X") if hasattr(X, "columns") else X
        asked = hasattr(frame, "columns") and names.intersection(map(key_of, frame.columns))
        return encode(_labelled_by_ids(frame), questions) if asked else X
    if X.questions == questions or X.row_labels is None or not isinstance(X.matrix, np.ndarray):
        return X
    rows = {f"{name}: {one}" for name, _, answers in questions for one in answers}
    if X.questions is None and rows.intersection(X.row_labels):  # It was coded by hand.
        return X
    return replace(encode(_decoded(X), questions), column_labels=X.column_labels)


def _labelled_by_ids(frame: Any) -> Any:
    name = column_of_ids(frame) if frame.index.dtype.kind in "iu" else None
    return frame if name is None else frame.set_axis(frame[name].to_numpy())


def from_answers(
    frame: Any,
    categorical: Any = None,
    order: Any = None,
    *,
    ignore: Any = None,
    numeric: Any = None,
    missing: Any = None,
) -> Labelled:
    """Code a survey, with a respondent in each row, as labelled data for `bssmf`.

    A column of words becomes a row for each answer, labelled "question: answer". A column of
    numbers stays one row. Letter case and stray spaces make no new answer, and a blank is a gap.
    Free text, dates, ids and weights are left out, and a warning names them.

    Parameters
    ----------
    frame : DataFrame
    categorical : names or patterns such as "Q*", optional
        Columns that hold categories, even if they are numbers. So does a pandas Categorical.
    order : dict or list, optional
        A question's answers from low to high, which makes it one row of 1, 2, 3 and so on. A list
        is for every question with those answers. An ordered Categorical has its own.
    ignore, numeric : names or patterns, optional
        Columns to leave out, such as groups; and numbers to fit, whatever their names.
    missing : numbers or words, optional
        Codes that stand for "no answer", such as -1.

    Returns
    -------
    Labelled
        Its `sample_table` has the columns that were left out, for `sample_weight` and `shares`.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"votes": ["yes", "no", "Yes "], "age": [31, 58, 44]})
    >>> from_answers(frame).matrix
    array([[ 0.,  1.,  0.],
           [ 1.,  0.,  1.],
           [31., 58., 44.]])
    """
    frame = as_pandas(frame, "frame")
    if not (hasattr(frame, "iloc") and frame.ndim == 2 and frame.size):
        raise TypeError("frame must be a DataFrame with respondents in rows. For a file, use read.")
    frame = _labelled_by_ids(frame)
    asked = frame.drop(columns=matching(list(frame.columns), ignore))
    questions, notes = find_questions(asked, categorical, order, numeric, missing)
    warn_of(notes)
    return encode(frame, questions, missing)


def warn_of(notes: Sequence[str]) -> None:
    if notes:
        warn(f"Not fitted: {'; '.join(notes)}. To silence this, name them in ignore.")
