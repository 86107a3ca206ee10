"""The paper's experiments, as the numbered notebooks run them.

With BSSMF_REDUCED=1 each runs at a size that only shows that it works.
"""

import os
from collections.abc import Callable, Iterable
from typing import Any

from joblib import Parallel, delayed


def size(full: Any, reduced: Any) -> Any:
    return reduced if os.environ.get("BSSMF_REDUCED") == "1" else full


def each(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Run independent cases, a process for each core."""
    return Parallel(size(-1, 1), mmap_mode="c")(delayed(function)(*case) for case in cases)


def table(name: str, frame: Any) -> None:
    """Show a DataFrame, under the name that docs/reproduction.md knows it by."""
    from IPython.display import display

    flat = frame.reset_index().astype(str)
    lines = [flat.columns.map(str), ["---"] * flat.shape[1], *flat.to_numpy()]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    display({"text/markdown": text}, metadata={"table": name}, raw=True)


def spread(values: Any, digits: int = 3) -> str:
    return f"{values.mean():.{digits}f} ± {values.std(ddof=0):.{digits}f}"


def algorithm_1(outer: int, inner: int, seed: int) -> dict[str, Any]:
    """The settings of a run of a fixed length from the paper's random start."""
    steps = {"max_iter": size(outer, min(outer, 10)), "inner_iter": inner, "tol": 0}
    return {"solver": "titan", "random_state": seed, "progress": False, **steps}
