import re

import pytest
from matplotlib.image import imread

from bssmf._cli import demo


def test_the_demo_beats_mean_fill_and_saves_a_picture(command, tmp_path):
    result = command("demo")
    assert result.status == 0
    baseline, ours = map(float, re.findall(r" (\d+\.\d\d)$", result.out, re.MULTILINE))
    assert ours < 0.85 * baseline
    assert imread(tmp_path / "bssmf-demo.png").std() > 0.1


@pytest.mark.parametrize("picture", ["absent/digits.png", "digits.txt"])
def test_a_bad_picture_path_is_found_before_the_fit(command, picture):
    result = command("demo", "-o", picture)
    assert (result.status, result.out, result.err.count("\n")) == (1, "", 1)


def test_a_missing_package_is_named_with_its_remedy(command, monkeypatch):
    monkeypatch.setattr(demo, "find_spec", lambda module: None)
    result = command("demo")
    assert result.status == 1
    assert "pip install scikit-learn" in result.err


def test_the_demo_does_not_need_its_second_process(command, monkeypatch):
    expected = command("demo")
    monkeypatch.setattr(demo, "_TINY_FIT", "raise MemoryError")
    assert command("demo").out == expected.out
