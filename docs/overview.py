"""Draw the README's picture: `python -m docs.overview`. It needs the real data sets."""

from pathlib import Path

import anndata
import numpy as np
from matplotlib.figure import Figure

from bssmf import bssmf, datasets, plot, read
from bssmf._files.download import data_folder


def ancestry(ax):
    bed = data_folder() / "1000-genomes" / "kg2504.bed"
    groups = np.loadtxt(bed.with_suffix(".labels"), str)
    plot.memberships(bssmf(read(bed), 5, loss="binomial"), groups=groups, ax=ax)
    ax.get_legend().remove()
    ax.set(title="Ancestry of 2,504 people", xlabel="", ylabel="")


def cells(ax):
    data = anndata.read_h5ad(data_folder() / "pbmc" / "pbmc.h5ad")
    model = bssmf(data, 5, loss="poisson", random_state=0)
    names = model.top_features(1).map(data.var["symbol"].get).iloc[0].tolist()
    plot.memberships(model, names=names, ax=ax)
    ax.set(title="Gene programs in 3,774 blood cells", xlabel="", ylabel="", xticks=[])


def scene(ax):
    model = bssmf(datasets.load_samson().X, 3, sample_scale=True, archetypal=True, random_state=0)
    ax.imshow(
        np.hstack([np.pad(row.reshape(95, 95), 2, constant_values=np.nan) for row in model.H])
    )
    ax.set_title("The three materials of a hyperspectral scene")
    ax.set_axis_off()


def digits(ax):
    # Digits differ in their amount of ink, as pixels do in brightness. Without a scale for each,
    # the fit spends one component on a blank image, with which to thin the others.
    X = datasets.load_mnist("test")
    W = bssmf(X, 12, sample_scale=True, archetypal=True, random_state=0).W
    plot.basis_images(W / W.max(axis=0), columns=6, ax=ax)
    ax.set_title("Typical digits")


if __name__ == "__main__":
    figure = Figure((11, 3.8), layout="constrained")
    for draw, ax in zip((ancestry, cells, scene, digits), figure.subplots(2, 2).flat, strict=True):
        draw(ax)
    figure.savefig(Path(__file__).with_name("images") / "overview.png", dpi=90)
