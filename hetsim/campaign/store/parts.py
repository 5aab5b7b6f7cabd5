"""The folder in which a running campaign keeps its finished work, as files that are called parts.

Each part is written under a temporary name and renamed, so it is whole or absent. It carries a checksum, so
later damage shows. A damaged part counts as absent, and its work is done again.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hetsim.campaign.store import codec, lock
from hetsim.support.errors import InputError

MANIFEST = "campaign.manifest"
"""The name of the part that says which campaign the other parts belong to."""


class WriteError(OSError):
    """The disk refused a write. The parts written so far are intact."""

    @classmethod
    def of(cls, path: Path, error: OSError) -> "WriteError":
        """The error to raise when writing `path` failed with `error`."""
        return cls(
            f"Could not write {path}: {error.strerror or error}. Finished work is kept: make room, then run "
            "the same command again to carry on."
        )


class Parts:
    """The parts of the result file `output`. Each holds a tree of plain values and arrays.

    A part's name is "<owner>.<kind>", perhaps followed by ".<number>". The owner is a point's key, or "campaign".
    """

    def __init__(self, output: Path) -> None:
        self.output = output
        self.folder = output.with_name(output.name + ".parts")
        self._names_by_owner: dict[str, set[str]] = defaultdict(set)
        self._marker: Path | None = None

    @contextmanager
    def locked(self, notify: Callable[[str], None] = lambda message: None) -> Iterator[None]:
        """Be the only writer. The folder is made on entering, and removed on leaving if it is empty.

        Raises:
            InputError: If the folder cannot be made, or another run is writing it.
        """
        with ExitStack() as stack:
            try:
                self.folder.mkdir(exist_ok=True)
                stack.callback(self._remove_folder_if_empty)
                self._marker = stack.enter_context(lock.exclusive(self.folder, self.output, notify))
            except OSError as error:
                raise InputError(f"Cannot create {self.folder}: {error.strerror}. Choose another output.") from None
            self._names_by_owner.clear()
            self.take_stock()
            yield

    def take_stock(self) -> None:
        """Learn of the parts that other processes have written."""
        for path in self.folder.glob("*.part"):
            self._names_beside(path.stem).add(path.stem)

    def __getstate__(self) -> dict[str, Any]:
        """A helper process gets the folder and the lock, and takes stock for itself."""
        return vars(self) | {"_names_by_owner": defaultdict(set)}

    def require_lock(self) -> None:
        """Raise a WriteError if another run has taken the lock from this one."""
        if self._marker is not None and not self._marker.exists():
            raise WriteError(
                f"This run has lost its lock on {self.output}, as it does to another run if it is suspended for long. "
                "Finished work is kept: let the other run finish, or run the same command again."
            )

    def __contains__(self, name: str) -> bool:
        """Whether a part exists, damaged or not. Only the holder of the lock knows."""
        return name in self._names_beside(name)

    def numbered(self, owner: str, kind: str) -> list[int]:
        """The numbers of an owner's parts of one kind, highest first."""
        prefix = f"{owner}.{kind}."
        names = list(self._names_by_owner[owner])
        endings = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
        return sorted((int(ending) for ending in endings if ending.isdecimal()), reverse=True)

    def path(self, name: str) -> Path:
        """The file that holds a part."""
        return self.folder / f"{name}.part"

    def read(self, name: str) -> Any:
        """A part's tree, or None if the part is absent or damaged."""
        try:
            return codec.decode(self.path(name).read_bytes())
        except (OSError, codec.DamagedError):
            return None

    def write(self, name: str, tree: Any, durable: bool = False) -> None:
        """Write a part. `durable` waits for the disk, as is needed before an older copy of the work is removed.

        Raises:
            WriteError: If the disk refuses, or the lock is lost.
        """
        self.require_lock()
        path, draft = self.path(name), self.folder / f"{name}.draft"
        try:
            with open(draft, "wb") as file:
                file.writelines(codec.encode(tree))
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(draft, path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise WriteError.of(path, error) from None
        self._names_beside(name).add(name)

    def remove(self, name: str) -> None:
        """Remove a part, if it exists."""
        self.path(name).unlink(missing_ok=True)
        self._names_beside(name).discard(name)

    def clear(self) -> None:
        """Remove every part. The manifest goes first, so that parts which a crash leaves behind are no campaign."""
        self.require_lock()
        self.remove(MANIFEST)
        for path in self.folder.iterdir():
            if path.suffix in (".part", ".draft"):
                path.unlink(missing_ok=True)
        self._names_by_owner.clear()

    def _names_beside(self, name: str) -> set[str]:
        """The names of all the parts that have the same owner as this one."""
        owner, _, _ = name.partition(".")
        return self._names_by_owner[owner]

    def _remove_folder_if_empty(self) -> None:
        with suppress(OSError):
            self.folder.rmdir()
