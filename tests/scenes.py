"""A script that fits in awkward circumstances, and prints what happened as JSON.

bssmf is imported late, because one scene needs a parent that has not imported it.
"""

import atexit
import faulthandler
import hashlib
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from unittest.mock import patch

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_info, threadpool_limits

X = np.random.default_rng(0).random((70, 300))
LAUNCHES = threading.local()
PATIENCE = 300  # seconds. Less than the parent's, so that a child that hangs is named.


@cache
def parallel_bssmf():
    """Return `bssmf`, set to share out the smallest problem and to note each launch."""
    from bssmf import bssmf
    from bssmf_kernels.runtime import internals, threads

    def noted(build, work, *arguments, launch=threads.launch):
        def counted(*arguments):
            # Not `numba.get_num_threads`: Ctrl-C can leave its lock held against other threads.
            LAUNCHES.most = max(getattr(LAUNCHES, "most", 1), internals.get_num_threads())
            build(*arguments)

        launch(counted, work, *arguments)

    threads.HANDOVER, threads.launch = 1, noted
    return bssmf


def fit(**options):
    LAUNCHES.most = 1
    options = {"max_iter": 20, "tol": 0, "random_state": 0, "n_threads": 2} | options
    W, H = parallel_bssmf()(X, 3, **options)
    return {"bits": hashlib.sha256(W.tobytes() + H.tobytes()).hexdigest(), "threads": LAUNCHES.most}


def forked(function):
    """Return what `function` gives in a forked child, or else how the child ended."""
    reader, writer = os.pipe()
    if child := os.fork():
        os.close(writer)
        with os.fdopen(reader) as pipe:
            text = pipe.read()
        status = os.waitpid(child, 0)[1]
        return json.loads(text) if text else {"bits": f"ended with status {status}"}
    try:
        signal.alarm(PATIENCE)
        os.write(writer, json.dumps(function()).encode())
    finally:
        os._exit(0)


def in_pool(method, function=fit):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(function).get(PATIENCE)


def in_joblib(backend):
    from joblib import Parallel, delayed

    from scenes import fit  # By name: a function of __main__ would be pickled with its globals.

    return Parallel(2, backend=backend)(delayed(fit)() for _ in range(4))


@contextmanager
def paused(work):
    """Run `work(pause)` on another thread, which stays in `pause` for the length of the block."""
    arrived, released = threading.Event(), threading.Event()

    def pause(*_):
        arrived.set()
        released.wait()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, pause)
        future.add_done_callback(lambda _: arrived.set())
        arrived.wait()
        try:
            yield
        finally:
            released.set()
        future.result()


def pools():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def blas():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def limited_blas():
    with threadpool_limits(1, "blas"):
        return blas()


def state():
    return {
        "pools": pools(),
        "blas as another thread limits it": elsewhere(limited_blas),
        "random": hashlib.sha256(repr(np.random.get_state()).encode()).hexdigest(),  # noqa: NPY002
        "errstate": np.geterr(),
        "filters": repr(warnings.filters),
        "environment": hashlib.sha256(repr(sorted(os.environ.items())).encode()).hexdigest(),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "threads": threading.active_count(),
    }


def traces():
    """Return the state of the process before and after each way for a fit to go."""

    def fails(_):
        raise ZeroDivisionError

    def raises():
        with suppress(ZeroDivisionError):
            fit(callback=fails)

    def interrupted():
        # Some of these land inside a launch, and others between two.
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for delay in np.linspace(0.01, 0.03, 10):
            with suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                fit(max_iter=10_000)  # It has an end, since Python drops a Ctrl-C in a finaliser.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)

    def with_a_bar():
        fit(progress=True)

    def overlapping():
        # The first to begin is the first to end.
        first, second = (paused(lambda pause: fit(callback=pause)) for _ in range(2))
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            found["blas while one fit is left"] = blas()

    parallel_bssmf()
    import scipy.linalg  # noqa: F401

    elsewhere(threadpool_limits, 2, "blas")
    found, first = {}, state()
    fit()  # This loads the threading layer, which may bring a pool of its own.
    found["first"] = first, state() | {"pools": {name: pools()[name] for name in first["pools"]}}
    for scene in fit, raises, interrupted, overlapping, with_a_bar:
        before = state()
        scene()
        found[scene.__name__] = before, state()
    return found


def while_another_thread_fits():
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(fit, max_iter=10**9, callback=lambda _: stop.is_set())
        try:
            return [forked(fit) for _ in range(5)]
        finally:
            stop.set()
            running.result()


def while_another_thread_compiles():
    def needs_the_compiler():
        with global_compiler_lock:
            return fit()

    def compiles():
        with global_compiler_lock:
            holding.set()
            forking.wait()
            time.sleep(0.3)  # for a fork that does not wait to get ahead

    holding, forking = threading.Event(), threading.Event()
    os.register_at_fork(before=forking.set)  # The last hook to be added runs first.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compiles)
        holding.wait()
        return forked(needs_the_compiler)


def while_another_thread_fills_a_property():
    from bssmf._data.base import Matrix

    def fills(pause):
        def once(matrix):
            Matrix._losses_at_zero = method
            pause()
            return method(matrix)

        method, Matrix._losses_at_zero = Matrix._losses_at_zero, once  # A cached property calls it.
        fit()

    with paused(fills):
        return forked(fit)


def from_a_callback():
    """The child goes on with the fit that its parent began."""
    reader, writer = os.pipe()
    children = []
    result = fit(callback=lambda now: now.iteration == 2 and children.append(os.fork()))
    if children == [0]:
        os.write(writer, json.dumps(result).encode())
        os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        result = json.loads(pipe.read() or '{"bits": "the child died"}')
    os.waitpid(children[0], 0)
    return result


def counts():
    """Return how many threads fits get, and what Numba's own count is afterwards."""
    found = {}
    with patch("bssmf._common.resources.usable_cpus", lambda: 8):
        found["default"] = fit(n_threads=None)
        found["beyond the limit"] = fit(n_threads=5)
        for count in 2, 1:
            numba.set_num_threads(count)
            found[f"set to {count}"] = fit(n_threads=None)
        found["given"] = fit(n_threads=2)
        found["on another thread"] = elsewhere(lambda: fit(n_threads=None))
    left = numba.get_num_threads()
    numba.set_num_threads(3)
    return found, left


def all_scenes():
    found = {"traces": traces(), "counts": counts(), "layer": numba.threading_layer()}
    found["plain"] = fit(n_threads=1)
    with ThreadPoolExecutor(4) as pool:
        found["threads"] = list(pool.map(lambda _: fit(), range(8)))
    found["fork"] = [forked(fit), in_pool("fork")]
    found["grandchild"] = forked(lambda: [fit(), forked(fit)])
    found["fork from a callback"] = [from_a_callback()]
    found["fork while another thread fits"] = while_another_thread_fits()
    found["fork while another thread compiles"] = [while_another_thread_compiles()]
    found["fork while another thread fills a property"] = [while_another_thread_fills_a_property()]
    outside = pools()
    with paused(lambda pause: fit(callback=pause)):
        found["pools of a child"] = outside, forked(pools)
    found["joblib threading"] = in_joblib("threading")
    found["spawn"] = [in_pool("spawn")]
    found["joblib loky"] = in_joblib("loky")
    return found


def after_openmp():
    """GNU OpenMP, which a program's own loops may have started, does not survive a fork."""

    @numba.njit(parallel=True)
    def count(n):
        total = 0
        for _ in numba.prange(n):
            total += 1
        return total

    count(100)
    return {"child": in_pool("fork"), "parent": fit()}


def started_elsewhere():
    """TBB shuts down for a fork only on the thread that started it."""
    return {"parent": elsewhere(fit), "child": forked(fit)}


def at_exit():
    """Python then starts no thread."""
    atexit.register(lambda: print(json.dumps(fit()["bits"] == bits)))
    bits = fit()["bits"]
    sys.exit()


if __name__ == "__main__":
    faulthandler.enable()
    faulthandler.dump_traceback_later(PATIENCE + 60, exit=True)
    print(json.dumps(globals()[sys.argv[1]]()))
