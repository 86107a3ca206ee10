import json
import shutil
from collections import Counter

import numpy as np
import pytest

from benchmarks import optimum, speed, threads
from benchmarks.__main__ import DOCS, gather, machine, main, pages, publish
from benchmarks.measure import DEFAULTS, ROOT, TARGETS, Bench
from benchmarks.page import content, draw, picture, places, row_count
from benchmarks.release import RELEASE
from bssmf_kernels import dense

TABLE = "| x |\n| --- |\n| 1 |"


def text_of(docs):
    return "".join(page.read_text("utf-8") for page in pages(docs))


def write_page(page, contents):
    page.parent.mkdir(exist_ok=True)
    page.write_text("".join(f"<!-- {k} -->\n{v}\n<!-- end -->\n" for k, v in contents.items()))


def case_with(titles, **changes):
    tables = {title: [{"x": 1}] for title in titles}
    return {"machine": machine() | changes, "tables": tables, "plots": {}}


def run(folder, *cases):
    main([*cases, "--smoke", "-o", str(folder)])
    return json.loads((folder / "smoke" / "results.json").read_text())["cases"]


@pytest.mark.slow
def test_the_smoke_run_reaches_its_goals_and_writes_json_tables_and_plots(tmp_path):
    tables, plots = gather(run(tmp_path))
    text = (tmp_path / "smoke" / "tables.md").read_text(encoding="utf-8")
    assert all(f"### {title}" in text for title in tables)
    assert len(list(tmp_path.glob("smoke/*.png"))) == len(plots) > 0
    scaling = tables["Thread scaling, on made-up data"]
    assert len({row["case"] for row in scaling}) == 7
    assert min(row["rounds"] for row in scaling) > 1
    assert "`workqueue`" in tables["A busy machine"][0]
    assert any(f"against {RELEASE}" in row["case"] for row in tables[TARGETS])
    assert not any(RELEASE in str(tables.get(title)) for title in places(text_of(DOCS)))


@pytest.mark.slow
def test_partial_runs_merge_and_publishing_fills_only_the_places_of_the_page(tmp_path):
    first = run(tmp_path, "ratings")
    cases = run(tmp_path, "intervals")
    assert cases == first | {"intervals": cases["intervals"]}
    page, names = tmp_path / "performance.md", ["Machine", "Solvers on ml-1m", "ml-1m, r = 5"]
    page.write_text("".join(f"Prose\n<!-- {name} -->\nstale\n<!-- end -->\n" for name in names))
    publish(cases, tmp_path / "smoke", tmp_path, tmp_path / "README.md")
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Prose\n<!-- Machine -->\n\nMeasured on")
    assert [word in text for word in ("plain loops", "stale", "target")] == [True, False, False]
    assert [f"(images/{path.name})" in text for path in tmp_path.glob("images/*")] == [True]


def saved_rounds(made_up=False):
    """Two turns on each of two thread counts, as pytest-benchmark saves them."""
    turns = [(1, [4, 6]), (2, [2, 3]), (1, [100, 5, 7]), (2, [4])]
    note = {"made_up": made_up, "layer": "tbb"}
    return {
        "benchmarks": [
            {"group": "a fit", "extra_info": note | {"threads": count}, "stats": {"data": seconds}}
            for count, seconds in turns
        ]
    }


@pytest.fixture
def published(tmp_path):
    """Publish one case to copies of the pages and the README, and return their texts."""

    def run(name, bench, **changes):
        shutil.copytree(DOCS / "performance", tmp_path / "performance")
        shutil.copy(DOCS / "performance.md", tmp_path)
        shutil.copy(ROOT / "README.md", tmp_path)
        for title, plot in bench.plots.items():
            draw(title, plot, tmp_path)
        case = {"machine": machine() | changes, "tables": bench.tables, "plots": bench.plots}
        publish({name: case}, tmp_path, tmp_path, tmp_path / "README.md")
        return text_of(tmp_path), (tmp_path / "README.md").read_text("utf-8")

    return run


def changed_places(text):
    before = text_of(DOCS)
    return {name for name in places(before) if content(before, name) != content(text, name)}


def test_every_page_names_its_machine_and_no_table_has_two_places():
    texts = [page.read_text("utf-8") for page in pages(DOCS)]
    assert all(content(text, "Machine").startswith("Measured on") for text in texts)
    counts = Counter(title for text in texts for title in places(text))
    assert [title for title, count in counts.items() if count > 1] == ["Machine"]


def test_the_thread_table_pools_the_turns_of_each_count():
    table, _ = threads.record(bench := Bench(), saved_rounds())
    assert [list(row.values()) for row in bench.tables[table]] == [
        ["a fit", 1, "6,000", "33%", "1.00×", 5, "none"],
        ["a fit", 2, "3,000", "33%", "2.00×", 3, "tbb"],
    ]


def test_publishing_one_case_changes_only_its_places_and_names_another_machine(published, tmp_path):
    bench = Bench()
    table, plot = threads.record(bench, saved_rounds())
    bench.tables[table] *= 100  # no shorter than the page's
    page, readme = published("threads", bench, cpu="made-up")
    assert changed_places(page) == {table, plot}
    assert "a made-up CPU" in content(page, table)
    assert content(page, plot).startswith(f"![{plot}](../images/{picture(plot)})")
    assert (tmp_path / "images" / picture(plot)).exists()
    assert readme == (ROOT / "README.md").read_text("utf-8")


def test_a_page_is_headed_by_the_machine_of_most_tables_and_the_others_keep_theirs(tmp_path):
    page = tmp_path / "performance.md"
    write_page(page, {"Machine": "On the old one."} | dict.fromkeys("abc", TABLE))
    for _ in range(2):
        publish({"threads": case_with("ab")}, tmp_path, tmp_path, tmp_path / "README.md")
        text = page.read_text("utf-8")
        assert content(text, "Machine").startswith("Measured on")
        assert [content(text, k) for k in "abc"] == [TABLE, TABLE, f"{TABLE}\n\nOn the old one."]


def test_one_run_fills_several_pages_and_each_table_is_under_its_own_machine(tmp_path):
    files = [tmp_path / f"performance{name}.md" for name in ("", "/measured", "/untouched")]
    for page, titles in zip(files, ("abc", "d", "e"), strict=True):
        write_page(page, {"Machine": "On the old one."} | dict.fromkeys(titles, "stale"))
    before = files[2].read_text("utf-8")
    cases = {"threads": case_with("ab", cpu="first"), "ratings": case_with("cd", cpu="second")}
    publish(cases, tmp_path, tmp_path, tmp_path / "README.md")
    overview, measured, untouched = (page.read_text("utf-8") for page in files)
    assert "a first CPU" in content(overview, "Machine")
    assert "a second CPU" in content(overview, "c")
    assert "a second CPU" in content(measured, "Machine")
    assert content(overview, "a") == content(measured, "d") == TABLE
    assert untouched == before


def test_timings_on_made_up_data_are_not_published(published):
    threads.record(bench := Bench(), saved_rounds(made_up=True))
    assert published("threads", bench)[0] == text_of(DOCS)


@pytest.mark.parametrize("whole", [False, True])
def test_a_shared_table_and_the_headline_are_replaced_only_whole(published, whole, tmp_path):
    bench = Bench()
    for _ in range(row_count(content(text_of(DOCS), DEFAULTS)) if whole else 1):
        bench.defaults("Ratings of ml-1m, r = 20", "a slower one", "loss", (1, "5"), (3, "6"))
    bench.defaults("Ratings of ml-1m, r = 20", "a peer", "loss", (1, "5"), (2, "6"))
    page, readme = published("scikit_learn", bench)
    assert changed_places(page) == ({DEFAULTS} if whole else set())
    assert ("a peer" in readme) == (tmp_path / "images" / "defaults.png").exists() == whole
    assert "a slower one" not in readme


def test_the_best_of_ten_is_the_median_of_the_lowest_of_ten_draws():
    rng = np.random.default_rng(0)
    losses = rng.random(110)
    assert optimum.best_of_ten(losses) == np.median(rng.choice(losses, (100_001, 10)).min(axis=1))
    assert optimum.best_of_ten(losses[:10]) == losses[:10].min()


def test_blas_replaces_the_narrow_product_for_one_fit_only(monkeypatch):
    def is_narrow():
        return dense._plan((100, 100), False, 5, np.dtype(float)).narrow

    monkeypatch.setattr(dense, "BEATS_BLAS", True)
    dense._plan.cache_clear()
    try:
        assert [is_narrow(), speed._with_blas(is_narrow), is_narrow()] == [True, False, True]
    finally:
        dense._plan.cache_clear()
