import json

from benchmarks.__main__ import gather, main, publish


def run(folder, *cases):
    main([*cases, "--smoke", "-o", str(folder)])
    return json.loads((folder / "smoke" / "results.json").read_text())["cases"]


def test_the_smoke_run_reaches_its_goals_and_writes_json_tables_and_plots(tmp_path):
    tables, plots = gather(run(tmp_path))
    text = (tmp_path / "smoke" / "tables.md").read_text(encoding="utf-8")
    assert all(f"### {title}" in text for title in tables)
    assert len(list(tmp_path.glob("smoke/*.png"))) == len(plots) > 0


def test_partial_runs_merge_and_publishing_fills_only_the_places_of_the_page(tmp_path):
    first = run(tmp_path, "ratings")
    cases = run(tmp_path, "intervals")
    assert cases == first | {"intervals": cases["intervals"]}
    page, places = tmp_path / "page.md", ["Machine", "Solvers on ml-1m", "ml-1m, r = 5"]
    page.write_text("".join(f"Prose\n<!-- {name} -->\nstale\n<!-- end -->\n" for name in places))
    publish(cases, tmp_path / "smoke", page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Prose\n<!-- Machine -->\n\nMeasured on")
    assert [word in text for word in ("plain loops", "stale", "target")] == [True, False, False]
    assert [f"(images/{path.name})" in text for path in tmp_path.glob("images/*")] == [True]
