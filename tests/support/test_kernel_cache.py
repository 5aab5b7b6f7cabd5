"""A kernel that is kept on disk gives the answer of today's source, whatever became of its files."""

import os
import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest

from hetsim.support import kernel_cache

SOURCE = '''
from typing import NamedTuple
from hetsim.support.jit import inline, kernel, kernel_methods

class Scaling:
    def scaled(self, x):
        return x

kernel_methods(Scaling.scaled)

class Times(NamedTuple):
    factor: float

    def scaled(self, x):
        return self.factor * x * 1

@inline
def helper(x):
    """Adds the offset."""
    return x + constants.OFFSET + TABLE[1]

@kernel
def answer(scaling, x):
    return scaling.scaled(helper(x))
'''


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "cache_folders", lambda _: kernel_cache.Folders(tmp_path, ()))
    return tmp_path


@pytest.fixture
def call(folder, monkeypatch):
    """Defines the kernel anew, as a new process would, and gives (its answer, whether it came from the disk)."""

    def run(x=1.0, source=SOURCE, offset=10, table=(0, 100)):
        module, constants = ModuleType("project.kernels"), ModuleType("project.constants")
        constants.OFFSET, module.constants, module.TABLE = offset, constants, np.array(table)
        monkeypatch.setitem(sys.modules, "project", ModuleType("project"))
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source, vars(module))
        return module.answer(module.Times(2.0), x), bool(module.answer.stats.cache_hits)

    return run


def test_the_key_covers_all_that_is_compiled_in_and_nothing_else(call, folder):
    assert call() == (222, False)
    assert call(offset=20) == (242, False)
    assert call(table=(0, 200)) == (422, False)
    assert call(source=SOURCE.replace("x + constants", "-x + constants")) == (218, False)
    assert call(source=SOURCE.replace("x * 1", "x * 3")) == (666, False)
    call(source="\n\n" + SOURCE.replace("Adds the offset", "Other words"))
    assert len(list(folder.iterdir())) == 5


def test_a_file_with_the_code_of_another_version_is_not_loaded(call, folder):
    call(offset=10)
    (first,) = folder.iterdir()
    call(offset=20)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert call(offset=20) == (242, False)


def in_a_new_process(program, **environment):
    command, environment = [sys.executable, "-c", program], os.environ | environment
    ended = subprocess.run(command, env=environment, check=False, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.strip(), ended.stderr


def first_call(folder, before=""):
    """The cache hits and the messages of a new process that calls one kernel, with its kernels kept in `folder`."""
    program = (
        f"from hetsim.support import kernel_cache\n{before}\n"
        "import numpy as np; from hetsim.sim.engines import random as r; "
        "r.new_generator(np.ones(4, np.uint64), 0); print(sum(r.seed.stats.cache_hits.values()))"
    )
    return in_a_new_process(program, NUMBA_CACHE_DIR=str(folder))


def test_only_a_first_run_says_that_it_compiles_and_a_read_only_folder_is_used(tmp_path):
    assert first_call(tmp_path) == ("0", f"{kernel_cache.NOTICE} They are kept for later runs.\n")
    assert first_call(tmp_path, "kernel_cache.is_writable = lambda folder: False") == ("1", "")


@pytest.mark.slow
def test_a_damaged_cache_costs_one_compilation(tmp_path):
    assert first_call(tmp_path)[0] == "0"
    (file,) = tmp_path.rglob("seed-*")
    for damaged in (b"", file.read_bytes()[:-100]):
        file.write_bytes(damaged)
        assert [first_call(tmp_path)[0], first_call(tmp_path)[0]] == ["0", "1"]
    deep = tmp_path.joinpath(*["x" * 99] * 40)
    assert first_call(str(deep)[:4_020])[0] in ("0", "1")


def test_having_no_folder_is_no_error(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    (tmp_path / "__pycache__").touch()
    assert kernel_cache.cache_folders.__wrapped__(tmp_path).writable is None


def test_every_name_imports_with_the_compiler_switched_off():
    program = "import hetsim; print(len([getattr(hetsim, name) for name in hetsim.__all__]))"
    assert int(in_a_new_process(program, NUMBA_DISABLE_JIT="1")[0]) > 30


@pytest.mark.slow
def test_a_newer_numba_gives_the_same_answers_by_its_public_means(tmp_path):
    program = (
        "import hetsim; model = hetsim.example('malware').model\n"
        "results = hetsim.approx.refined(model, [1.0]), hetsim.sim.simulate(model, replicas=4, duration=50, seed=1)\n"
        "print(*[result.probabilities.round(9).tolist() for result in results])"
    )
    newer = "import numba; numba.version_info = numba.version_info._replace(short=(99, 0))\n"
    check = "\nassert not hetsim.support.numba_internals.IS_TESTED"
    by_public_means = in_a_new_process(newer + program + check, NUMBA_CACHE_DIR=str(tmp_path))
    assert by_public_means[0] == in_a_new_process(program)[0]
