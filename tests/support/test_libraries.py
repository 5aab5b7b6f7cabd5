"""What hetsim relies on in threadpoolctl and in typer."""

import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from hetsim.support.blas import one_blas_thread
from tests.helpers import cli


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_every_worker_has_one_blas_thread_and_the_count_comes_back():
    """The first to enter is the first to leave, while the main thread holds a limit of its own."""
    entered, left = threading.Barrier(2, timeout=20), threading.Event()

    def work(first):
        with one_blas_thread():
            entered.wait()
            assert first or left.wait(20)
            seen = blas_threads()
        left.set()
        return seen

    with one_blas_thread():  # loads every BLAS
        pass
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas_threads()
        for _ in range(3):
            left.clear()
            assert list(pool.map(work, (True, False))) == [{1}, {1}]
            assert blas_threads() == before


def test_a_command_without_its_argument_says_so():
    assert "Missing argument" in cli("run").stderr
