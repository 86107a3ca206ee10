import json

from benchmarks.__main__ import BEGIN, END, gather, main, publish


def run(folder, *cases):
    main([*cases, "--smoke", "-o", str(folder)])
    return json.loads((folder / "smoke" / "results.json").read_text())["cases"]


def test_the_smoke_run_reaches_its_goals_and_writes_json_tables_and_plots(tmp_path):
    tables, plots = gather(run(tmp_path))
    text = (tmp_path / "smoke" / "tables.md").read_text(encoding="utf-8")
    assert all(f"### {title}" in text for title in tables)
    assert len(list(tmp_path.glob("smoke/*.png"))) == len(plots) > 0


def test_partial_runs_merge_and_publishing_keeps_the_prose(tmp_path):
    first = run(tmp_path, "ratings")
    cases = run(tmp_path, "intervals")
    assert cases == first | {"intervals": cases["intervals"]}
    page = tmp_path / "page.md"
    page.write_text(f"Before\n{BEGIN}\nstale\n{END}\nAfter\n")
    publish(cases, tmp_path / "smoke", page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith(f"Before\n{BEGIN}\nMeasured on")
    assert text.endswith(f"{END}\nAfter\n")
    assert "stale" not in text
    assert [f"(images/{path.name})" in text for path in tmp_path.glob("images/*")] == [True]
