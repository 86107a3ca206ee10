import os
import warnings
from contextlib import suppress

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Adaptive, Client, Status, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import reference
from bssmf import bssmf, nmf
from bssmf._blocks import cluster, worker_share
from bssmf._blocks.opening import open_blocks
from bssmf._blocks.workers import Workers
from bssmf_kernels.runtime import threads
from tests.processes import PATIENCE, local_cluster, wait_until

pytestmark = pytest.mark.slow

X = reference.mixtures(30, 100)[0]
UNEVEN = reference.uneven(X)
STORED = reference.stored(X, ~np.isnan(UNEVEN)).tocsr()
FIT = reference.FITS["auto"]


def chunked(matrix, chunks=(17, 13)):
    return da.from_array(matrix, chunks, asarray=False)


@pytest.fixture
def client(workers, monkeypatch):
    monkeypatch.setattr("bssmf._blocks.workers._RESTART_SECONDS", PATIENCE)
    with Client(workers) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(params=["local scheduler", "cluster"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("client")


def keys_held(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.mark.parametrize("fit", reference.FITS)
@pytest.mark.parametrize("data", [X, UNEVEN, STORED], ids=["complete", "uneven", "sparse"])
def test_a_cluster_gives_the_fit_of_the_array(data, fit, client, assert_same_model):
    options = reference.FITS[fit]
    assert_same_model(bssmf(chunked(data), **options), bssmf(data, **options))


@pytest.mark.parametrize("weighted", [False, True])
def test_solving_w_on_the_workers_gives_the_same_fit(
    weighted, client, monkeypatch, assert_same_model
):
    tall, calls, by_rows = STORED.T.tocsr(), [], cluster.ClusterBlocks.by_rows
    monkeypatch.setattr(cluster, "_LARGE_SUMS", 0)
    monkeypatch.setattr(
        cluster.ClusterBlocks, "by_rows", lambda *call: calls.append(0) or by_rows(*call)
    )
    mask = abs(tall).sqrt() if weighted else None
    found = bssmf(chunked(tall), mask=chunked(mask) if weighted else None, **FIT)
    assert len(calls) == found.n_iter
    assert_same_model(found, bssmf(tall, mask=mask, **FIT))


@pytest.mark.parametrize("data", [UNEVEN, STORED], ids=["dense", "sparse"])
def test_without_a_client_the_local_scheduler_is_used(data, assert_same_model):
    graphs, options = [], reference.FITS["learned"]
    with dask.config.set(scheduler=lambda *call, **_: graphs.append(0) or dask.get(*call)):
        assert_same_model(bssmf(chunked(data), **options), bssmf(data, **options))
    assert graphs


def test_masks_starts_zeros_and_unknown_shapes(anywhere, assert_same_model):
    M, start = reference.weights("weighted", X.shape), reference.start(X.shape, 3)
    options = FIT | {"a": 0, "b": 1, "init": start}
    expected = bssmf(X, mask=M, **options)
    for mask in M, chunked(M, (30, 40)), chunked(sparse.csr_array(M)):
        assert_same_model(bssmf(chunked(X), mask=mask, **options), expected)
    zeros = FIT | {"unstored": "zero"}
    assert_same_model(nmf(chunked(STORED), **zeros), nmf(STORED, **zeros))
    hidden = da.ma.masked_array(chunked(X), np.isnan(UNEVEN))
    filtered = hidden[:, da.ones(100, dtype=bool, chunks=13)]
    assert_same_model(bssmf(filtered, **FIT), bssmf(UNEVEN, **FIT))
    assert np.isnan(filtered.shape[1])
    assert_same_model(bssmf(chunked(X.astype(object)), **FIT), bssmf(X, **FIT))
    assert_allclose(expected.transform(chunked(STORED)), expected.transform(STORED), atol=1e-7)


def test_bad_chunks_are_refused(anywhere):
    def single(chunk, shape=(2, 2)):
        return da.from_delayed(dask.delayed(lambda: chunk)(), shape, float)

    twice = sparse.coo_array(([4.0, 4.0], ([0, 0], [1, 1])), (2, 2))
    with pytest.raises(ValueError, match=r"starts at \(0, 2\) stores .* more than once"):
        bssmf(da.hstack([single(sparse.eye_array(2)), single(twice)]), 1)
    with pytest.raises(ValueError, match=r"shape \(3, 2\), where X.chunks says \(2, 2\)"):
        bssmf(single(np.ones((3, 2))), 1)
    with pytest.raises(ValueError, match="infinite value in row 0"):
        bssmf(single(np.full((2, 2), np.inf)), 1)


def test_x_must_fit_into_the_workers(client):
    with pytest.raises(MemoryError, match=r"needs at least 80\.00 GB on the workers.*Add workers"):
        bssmf(da.ones((100_000, 100_000), chunks=(100_000, 100)), 1)


def test_the_graph_does_not_grow_and_nothing_is_left(client, monkeypatch):
    monkeypatch.setattr(cluster, "_LARGEST_INLINE", 0)
    sizes = []
    bssmf(
        chunked(STORED),
        callback=lambda _: sizes.append(keys_held(client)),
        **FIT | {"max_iter": 40},
    )
    assert min(sizes[20:]) <= max(sizes[:20])
    wait_until(lambda: keys_held(client) == 0)


@pytest.mark.parametrize("fit", ["auto", "titan", "learned"])
def test_only_small_sums_travel_and_workers_add_them(fit, client, monkeypatch):
    monkeypatch.setattr("bssmf._blocks.base.BLOCK_ENTRIES", 1 << 20)
    wide, streams = reference.uneven(reference.mixtures(16, 60_000)[0]), []

    def watch(now):
        if now.iteration == 2:
            streams.append(get_task_stream(client).__enter__())
        elif now.iteration == 6:
            streams[0].__exit__(None, None, None)

    bssmf(chunked(wide, (16, 15_000)), callback=watch, **reference.FITS[fit])
    tasks = streams[0].data
    assert {dask.utils.key_split(task["key"]) for task in tasks} == {"call_share", "add_shares"}
    assert max(task["nbytes"] for task in tasks) < 10_000  # A share's H has 360,000 bytes.
    assert len({task["worker"] for task in tasks}) == 2


def test_blocks_are_on_the_workers_and_a_task_uses_one_thread(client):
    def place(_):
        return os.getpid(), threads.split(1000, 10**9).workers

    with open_blocks(chunked(X), None, "missing") as blocks:
        pids, counts = zip(*blocks.each(place), strict=True)
    assert len(set(pids) - {os.getpid()}) == 2
    assert set(counts) == {1}


@pytest.mark.parametrize("saved", [False, True], ids=["from the start", "from a checkpoint"])
def test_a_killed_worker_costs_only_time(saved, client, tmp_path):
    data, told = chunked(STORED), []
    options = reference.FITS["learned"] | {"n_init": 2}
    expected = bssmf(data, **options)
    victim = min(client.run(os.getpid).values())

    def kill(now):
        told.append(now.iteration)
        if len(told) == 11:
            psutil.Process(victim).kill()

    with pytest.warns(UserWarning, match="worker was lost.*restarts from") as caught:
        model = bssmf(
            data, callback=kill, checkpoint=tmp_path / "fit" if saved else None, **options
        )
    assert caught[0].filename == __file__
    assert victim not in client.run(os.getpid).values()
    assert told == 2 * [*range(1, 9)]
    assert_array_equal(model.W, expected.W)
    assert_array_equal(model.H, expected.H)
    assert_array_equal(model.history, expected.history)


def test_a_fit_goes_on_without_a_worker_that_dies_at_work_and_never_returns(monkeypatch):
    def die_in_the_next_call():
        worker_share.computing = lambda _: os._exit(1)

    def doom(now):
        if now.iteration == 3:
            client.run(die_in_the_next_call, workers=[nanny.worker_address])

    monkeypatch.setattr("bssmf._blocks.workers._RESTART_SECONDS", 0.5)
    with local_cluster(n_workers=2, threads_per_worker=1) as own, Client(own) as client:
        data, nanny = chunked(UNEVEN), own.workers[0]
        expected = bssmf(data, **FIT)
        nanny._on_worker_exit = lambda _: nanny.close()  # It is not restarted.
        with pytest.warns(UserWarning, match="worker was lost"):
            model = bssmf(data, callback=doom, **FIT)
        assert len(client.nthreads()) == 1
    assert_array_equal(model.W, expected.W)


def test_a_worker_may_die_while_it_loads_its_share(client, tmp_path):
    def dying_once(chunk):
        with suppress(FileExistsError):
            (tmp_path / "died").touch(exist_ok=False)
            os._exit(1)
        return chunk

    with warnings.catch_warnings():  # Dask may compute the chunk again before a share is lost.
        warnings.filterwarnings("ignore", "A Dask worker was lost")
        model = bssmf(chunked(X).map_blocks(dying_once, meta=X[:0, :0]), **FIT)
    assert (tmp_path / "died").exists()
    assert_allclose(model.W, bssmf(X, **FIT).W, atol=1e-8)


def test_scattered_data_that_is_lost_is_explained(client):
    parts = client.scatter([X[:, :50], X[:, 50:]], workers=[min(client.nthreads())], hash=False)
    data = da.hstack([da.from_delayed(part, (30, 50), float) for part in parts])
    victim = client.run(os.getpid)[min(client.nthreads())]
    with (
        pytest.warns(UserWarning, match="worker was lost"),
        pytest.raises(ConnectionError, match="cannot be computed again"),
    ):
        bssmf(data, callback=lambda _: psutil.Process(victim).kill(), **FIT)


def test_a_paused_worker_ends_the_fit_with_advice(client, monkeypatch):
    def set_status(status, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
        dask_worker.status = status

    monkeypatch.setattr("bssmf._blocks.workers._PAUSED_SECONDS", 0.5)
    try:
        with pytest.raises(MemoryError, match="paused for lack of memory"):
            bssmf(chunked(X), callback=lambda _: client.run(set_status, Status.paused), **FIT)
    finally:
        client.run(set_status, Status.running)


def test_a_cluster_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr("bssmf._blocks.workers._RESTART_SECONDS", 0.2)
    with (
        local_cluster(n_workers=0) as empty,
        Client(empty),
        pytest.raises(UserWarning, match="has no worker"),
    ):
        bssmf(chunked(X), **FIT)  # Warnings are errors here.


@pytest.mark.filterwarnings("ignore:Creating scratch directories")  # for the worker that is added
def test_an_adaptive_cluster_retires_only_the_workers_without_a_share():
    with local_cluster(n_workers=2, threads_per_worker=1) as own, Client(own) as client:
        adaptive = Adaptive(own, minimum=0, wait_count=1, interval="1h")
        holders, left = set(client.nthreads()), []

        def adapt():
            own.sync(adaptive.adapt)
            return set(client.nthreads())

        async def no_workers():
            return 0

        def shrink(now):
            if now.iteration == 2:
                own.scale(3)
                client.wait_for_workers(3)
                left.append(adapt())

        adaptive.target = no_workers
        bssmf(chunked(X), callback=shrink, **FIT)
        assert left == [holders]
        wait_until(lambda: not keys_held(client))
        assert adapt() == set()


@pytest.mark.parametrize("moment", ["between calls", "in a call"])
def test_a_closed_client_is_explained_and_lets_the_workers_go(moment, client, workers, monkeypatch):
    own, fetch = Client(workers.scheduler_address), Workers.fetch

    def close_and_fetch(*arguments):
        own.close()
        return fetch(*arguments)

    def close(_):
        assert len(workers.scheduler.workers_to_close(n=2)) == 0
        if moment == "between calls":
            own.close()
        else:
            monkeypatch.setattr(Workers, "fetch", close_and_fetch)

    with own, pytest.raises(ConnectionError, match=r"client was closed.*during the fit"):
        bssmf(chunked(X), callback=close, **FIT)
    wait_until(lambda: own.id not in workers.scheduler.clients)
    assert len(workers.scheduler.workers_to_close(n=2)) == 2
