"""A Dask cluster as an executor."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from hetsim import __version__
from hetsim.support.errors import InputError
from hetsim.support.extras import optional_module

CONNECT_SECONDS = 10
"""Long enough for a scheduler that was started a moment ago, and short enough for a mistyped address."""
RETRIES = 2
"""A task that died with its worker is sent again. One that fails three times is itself at fault."""


@contextmanager
def dask_executor(address: str, notify: Callable[[str], None]) -> Iterator[tuple[Executor, int]]:
    """Connect to the Dask scheduler at `address`. If it has no worker yet, tell `notify` and wait for one.

    Yields:
        An executor, and the number of threads that its workers have.

    Raises:
        InputError: If no scheduler answers, or a worker has another version of hetsim.
    """
    distributed = optional_module("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler") from None
    with client:
        if not client.nthreads():
            notify(f"Waiting for a worker. Start one with: dask worker {address}")
            client.wait_for_workers(1)
        try:
            versions = set(client.run(_version).values())
        except ImportError:
            versions = {"none"}
        if versions - {__version__}:
            raise InputError(f"The workers have hetsim {sorted(versions)}: install {__version__} on each of them.")
        # By default Dask would merge calls that look alike, and give up on a task at its first error.
        yield client.get_executor(pure=False, retries=RETRIES), sum(client.nthreads().values())


def _version() -> str:
    return __version__
