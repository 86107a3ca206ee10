import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bssmf import bssmf, load, read

CUBE = np.arange(1, 61).reshape(3, 4, 5)
AXES = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}


def write(folder, cube=CUBE, interleave="bil", order="<", more=""):
    (folder / "x.img").write_bytes(
        b"skip" + cube.transpose(AXES[interleave.lower()]).astype(f"{order}i2").tobytes()
    )
    (folder / "x.hdr").write_text(
        "ENVI\nlines = 3\nsamples = 4\nbands = 5\nheader offset = 4\ndata type = 2\n"
        f"interleave = {interleave}\nbyte order = {int(order == '>')}\n{more}"
    )
    return folder / "x.hdr"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("interleave", AXES)
def test_every_layout_gives_bands_by_pixels(tmp_path, interleave, order):
    cube = CUBE.copy()
    cube[1, 2], cube[..., 4] = -9999, -9999
    more = "wavelength = {1.5, 2,\n 3, 4, 5}\nbbl = {1, 0, 1, 1, 1}\n"
    more += "data ignore value = -9999\nreflectance scale factor = 10\n"
    for path in write(tmp_path, cube, interleave, order, more), tmp_path / "x.img":
        data = read(path)
        assert (data.row_labels.tolist(), data.scene_shape) == ([1.5, 3, 4], (3, 4))
        assert_allclose(
            data.matrix,
            np.where(cube < 0, np.nan, cube / 10).reshape(12, 5).T[[0, 2, 3]],
            rtol=1e-6,
        )


def test_an_ignore_value_of_zero_takes_only_whole_pixels(tmp_path):
    cube = CUBE.copy()
    cube[0, 0], cube[0, 1, 0] = 0, 0
    assert np.isnan(read(write(tmp_path, cube, more="data ignore value = 0\n")).matrix).sum() == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cube": CUBE[:2]}, "describes 124 bytes, but x.img has 84"),
        ({"interleave": "Bil"}, "interleave is 'Bil'"),
        ({"more": "wavelength = {1, 2}"}, "2 values for 5 bands"),
        ({"more": "bbl = {0, 0, 0, 0, 0}"}, "every band"),
    ],
)
def test_a_header_that_contradicts_its_data_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        read(write(tmp_path, **options))


def test_the_command_chooses_a_scenes_settings_and_maps_it(data_folder, command):
    path = data_folder / "formats" / "envi" / "scene"
    data, raw = read(path), np.fromfile(path, "<f4").reshape(10, 285, 10)
    assert_array_equal(data.matrix[0], raw[:, 0].ravel())
    printed = command("fit", path, "-r", 3, "--samples", "pixels", "-o", "model").out
    assert "for a scene: --sample-scale --archetypal --n-init 5" in printed
    assert_array_equal(
        load("model").W,
        bssmf(data, 3, sample_scale=True, archetypal=True, n_init=5, random_state=0).W,
    )
    assert command("report", "model").status == 0
    assert Path("report.html").read_text("utf-8").count("in each pixel") == 3
    assert not json.loads(command("fit", path, "-r", 2, "--no-sample-scale", "--json").out)[
        "archetypal"
    ]
