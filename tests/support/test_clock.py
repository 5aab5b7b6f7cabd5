import numba
import pytest

from hetsim.support import clock


def test_compiling_is_not_counted_as_work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "thread_time", lambda: now[0])
    began = clock.work_clock()
    with numba.core.compiler_lock.global_compiler_lock:
        now[0] += 5
        with numba.core.compiler_lock.global_compiler_lock:
            now[0] += 7
    now[0] += 2
    assert clock.work_clock() - began == pytest.approx(2)
