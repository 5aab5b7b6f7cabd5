"""`hetsim compile` leaves nothing for ordinary studies to compile."""

import subprocess
import sys

import pytest

PROGRAM = """
import hetsim
from hetsim.cli import app
from hetsim.support.kernel_cache import KernelCache

# Numba turns to the cache once for each version of a kernel, whether or not that is on disk.
asked, load = [], KernelCache.load
KernelCache.load = lambda cache, *arguments: asked.append(cache) or load(cache, *arguments)

app(["compile"], standalone_mode=False)
assert asked
asked.clear()
for name in ("cache-four", "supermarket", "malware", "cycle", "outbreak"):
    study = hetsim.example(name).study
    hetsim.run(study | {"simulation": study["simulation"] | {"replicas": 4}}, f"{name}.h5")
print(asked)
"""


@pytest.mark.slow
def test_the_examples_need_no_kernel_that_was_not_compiled_ahead(here):
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert "The kernels are in" in done.stderr
    assert "RuntimeWarning" not in done.stderr
    assert done.stdout == "[]\n", done.stderr
