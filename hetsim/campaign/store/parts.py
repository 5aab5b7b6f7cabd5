"""The folder in which a running campaign keeps its finished work.

Each part is written under a temporary name and renamed, so it is whole or absent, and it carries a
checksum, so later damage shows. A part that is damaged counts as absent, and its work is done again.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hetsim.campaign.store import codec
from hetsim.support.errors import InputError

MANIFEST = "campaign.manifest"


class WriteError(OSError):
    """The disk refused a write. The parts written so far are intact."""

    @classmethod
    def of(cls, path: Path, error: OSError) -> "WriteError":
        return cls(
            f"Could not write {path}: {error.strerror or error}. Finished work is kept: make room, then run "
            "the same command again to carry on."
        )


class Parts:
    """A part's name is "<owner>.<kind>", perhaps followed by ".<number>"."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(output.name + ".parts")
        self._names: dict[str, set[str]] = defaultdict(set)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The system drops the lock when the process dies, however it dies."""
        lock = FileLock(self.folder / "lock", timeout=0)
        try:
            self.folder.mkdir(exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another run is writing {self.folder.with_suffix('')}. Wait for it, or choose another output."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot create {self.folder}: {error.strerror}. Choose another output.") from None
        try:
            self.scan()
            yield
        finally:
            empty = not any(self._names.values())
            if empty:
                with suppress(OSError):
                    (self.folder / "lock").unlink()
            lock.release()
            if empty:
                with suppress(OSError):
                    self.folder.rmdir()

    def scan(self) -> None:
        self._names.clear()
        for path in self.folder.glob("*.part"):
            self._names[path.name.split(".")[0]].add(path.stem)

    def __contains__(self, name: str) -> bool:
        return name in self._names[name.split(".")[0]]

    def numbered(self, owner: str, kind: str) -> list[int]:
        """The numbers of an owner's parts of one kind, highest first."""
        prefix = f"{owner}.{kind}."
        endings = [name.removeprefix(prefix) for name in list(self._names[owner]) if name.startswith(prefix)]
        return sorted((int(ending) for ending in endings if ending.isdecimal()), reverse=True)

    def read(self, name: str) -> Any:
        """A part's tree, or None if it is absent or damaged."""
        try:
            return codec.decode((self.folder / f"{name}.part").read_bytes())
        except (OSError, codec.DamagedError):
            return None

    def write(self, name: str, tree: Any, durable: bool = False) -> None:
        """`durable` waits for the disk, as is needed before an older copy of the same work is removed."""
        path, draft = self.folder / f"{name}.part", self.folder / f"{name}.draft"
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
        self._names[name.split(".")[0]].add(name)

    def remove(self, name: str) -> None:
        (self.folder / f"{name}.part").unlink(missing_ok=True)
        self._names[name.split(".")[0]].discard(name)

    def clear(self) -> None:
        """Remove every part, the manifest first, so that what a crash leaves of them is no campaign."""
        self.remove(MANIFEST)
        for path in [*self.folder.glob("*.part"), *self.folder.glob("*.draft")]:
            path.unlink(missing_ok=True)
        self._names.clear()
