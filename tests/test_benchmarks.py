import json

from benchmarks.__main__ import main


def test_the_smoke_run_reaches_its_goals_and_writes_json_tables_and_plots(tmp_path):
    main(["--smoke", "-o", str(tmp_path)])
    results = json.loads((tmp_path / "results.json").read_text())
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert all(f"### {title}" in tables for title in results["tables"])
    assert len(list(tmp_path.glob("*.png"))) == len(results["plots"]) > 0
