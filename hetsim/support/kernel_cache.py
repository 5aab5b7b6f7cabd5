"""Where compiled kernels are kept, and the notice that one is being compiled."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np

from hetsim.support.kernel_keys import kernel_key

NOTICE = "hetsim is compiling its kernels, which takes some seconds for each new kind of model."


class Folders(NamedTuple):
    """Where kernels are looked for: in the `writable` folder if there is one, and then in those that are `read_only`.

    A container image that was built by another user has its kernels in a read-only folder.
    """

    writable: Path | None
    read_only: tuple[Path, ...]


@cache
def cache_folders(package: Path) -> Folders:
    """The folders for a package's kernels, up to the first that can be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    read_only: list[Path] = []
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(package / "__pycache__"), user_cache)):
        folder = Path(root, "hetsim-kernels")
        if is_writable(folder):
            return Folders(folder, tuple(read_only))
        if os.path.isdir(folder):
            read_only.append(folder)
    return Folders(None, tuple(read_only))


def is_writable(folder: Path) -> bool:
    """Whether kernels can be saved in this folder, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.NamedTemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class KernelCache:
    """One kernel's compiled versions, each in a file that is named by its key.

    There is no index that could point at another version's code. A file starts with a digest of its key and its code,
    so one that is damaged or misplaced is not loaded, and costs one compilation.
    """

    def __init__(self, function: Callable[..., Any], package: Path) -> None:
        self.function, self.package = function, package

    def load(self, types: tuple[Any, ...], processor: Any, rebuild: Callable[[bytes], Any]) -> Any:
        """What `rebuild` makes of the stored code, or None. Numba compiles what is not found, so that is announced."""
        writable, read_only = cache_folders(self.package)
        name = self._file_name(types, processor)
        for folder in filter(None, (writable, *read_only)):
            with suppress(OSError):
                seal, _, code = (folder / name).read_bytes().partition(b"\n")
                if seal == _seal(name, code) and (compiled := rebuild(code)) is not None:
                    return compiled
        _announce(writable)
        return None

    def save(self, types: tuple[Any, ...], processor: Any, code: bytes) -> None:
        if folder := cache_folders(self.package).writable:
            name = self._file_name(types, processor)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, name).write_bytes(_seal(name, code) + b"\n" + code)
                Path(scratch, name).replace(folder / name)

    def _file_name(self, types: tuple[Any, ...], processor: Any) -> str:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        key = kernel_key(self.function, types, processor, versions, numba.config.BOUNDSCHECK)
        return f"{self.function.__name__}-{key[:32]}"


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).hexdigest().encode()


@cache
def _announce(folder: Path | None) -> None:
    """Say, once in a process, why it has paused."""
    from tqdm import tqdm  # it writes above any progress bar

    sequel = "They are kept for later runs." if folder else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
    with suppress(OSError, ValueError, AttributeError):  # standard error may be closed, or missing
        tqdm.write(f"{NOTICE} {sequel}", file=sys.stderr)
