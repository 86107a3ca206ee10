"""PLINK files for the benchmarks, and the likelihood of any tool's output, in plain NumPy."""

from pathlib import Path

import numpy as np

_SNPS_AT_ONCE = 2000
_CLIP = 1e-5


def simulate(stem, people, snps, K, seed=0, fst=0.05):
    """Write Balding-Nichols genotypes, unless they are there, and return the true Q.

    Half of the people are of one population, and the others are mixed.
    """
    rng, stem = np.random.default_rng(seed), Path(stem)
    Q = rng.dirichlet(np.full(K, 0.3), people)
    Q[: people // 2] = np.eye(K)[np.arange(people // 2) % K]
    if stem.with_suffix(".fam").exists():
        return Q
    with stem.with_suffix(".bed").open("wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for first in range(0, snps, _SNPS_AT_ONCE):
            f = rng.uniform(0.05, 0.95, (min(_SNPS_AT_ONCE, snps - first), 1))
            P = rng.beta(f * (1 / fst - 1), (1 - f) * (1 / fst - 1), (len(f), K))
            p = P.astype("f4") @ Q.T.astype("f4")
            draws, codes = rng.random(p.shape, "f4"), np.zeros((len(p), -(-people // 4) * 4), "u1")
            codes[:, :people] = (draws < p * (2 - p)).view("u1") * 2 + (draws < p * p)
            bed.write(sum(codes[:, k::4] << 2 * k for k in range(4)).tobytes())
    _write_bim(stem, snps)
    stem.with_suffix(".fam").write_text("".join(f"f p{j} 0 0 0 -9\n" for j in range(people)))
    return Q


def codes_of(bed, people):
    return np.memmap(bed, np.uint8, "r", 3).reshape(-1, -(-people // 4))


def decoded(codes, people):
    """Return the counts of the second allele, with NaN for a missing call."""
    bits = (codes[:, :, None] >> np.array([0, 2, 4, 6], "u1")) & 3
    return np.array([0, np.nan, 1, 2])[bits.reshape(len(codes), -1)[:, :people]]


def repeat(stem, snps):
    """Lengthen simulated files to this many SNPs by repeating them, which is enough for timing."""
    have = len(stem.with_suffix(".bim").read_text().splitlines())
    codes = stem.with_suffix(".bed").read_bytes()[3:] if have < snps else b""
    with stem.with_suffix(".bed").open("ab") as bed:
        bed.writelines([codes] * (snps // have - 1))
    _write_bim(stem, snps)


def _write_bim(stem, snps):
    stem.with_suffix(".bim").write_text(
        "".join(f"1\ts{i}\t0\t{i + 1}\tA\tG\n" for i in range(snps))
    )


def log_likelihood(bed, P, Q):
    """Clip as the field's tools do. They differ on the allele, so each SNP gets the better one."""
    P, Q = P.clip(_CLIP, 1 - _CLIP), Q.clip(_CLIP, 1 - _CLIP)
    Q, codes, total = Q / Q.sum(axis=1, keepdims=True), codes_of(bed, len(Q)), 0.0
    for first in range(0, len(P), _SNPS_AT_ONCE):
        G = decoded(codes[first : first + _SNPS_AT_ONCE], len(Q))
        p = P[first : first + _SNPS_AT_ONCE] @ Q.T
        counts, logs = np.nan_to_num([G, 2 - G]), np.log([p, 1 - p])
        both = (np.einsum("aij,aij->i", counts, order) for order in (logs, logs[::-1]))
        total += np.maximum(*both).sum()
    return float(total)
