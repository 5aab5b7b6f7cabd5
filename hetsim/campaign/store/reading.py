"""Opening an HDF5 file that may come from anywhere."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from hetsim.campaign.store.parts import WriteError
from hetsim.campaign.store.writing import FORMAT_VERSION
from hetsim.support.errors import InputError
from hetsim.support.limits import require_memory

SAFE_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A result file, open for reading.

    Raises:
        InputError: If the file is no result that this release can read, or if reading it fails within the block.
    """
    if not path.is_file():
        raise InputError(
            f"{path} {'is not a file' if path.exists() else 'does not exist'}. Give a file made by hetsim run."
        )
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file. Give a file made by hetsim run.")
        with _for_reading(path) as file:
            if str(file.attrs.get("format")) != "hetsim":
                raise InputError(f"{path} is an HDF5 file, but not a hetsim result. Give a file made by hetsim run.")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this hetsim reads up to {FORMAT_VERSION}. Upgrade hetsim."
                )
            yield file
    except (InputError, WriteError):
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again, or run its study again.") from None


def _for_reading(path: Path) -> h5py.File:
    """Result files never change, so they need no lock, which is unreliable on NFS."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # HDF5 insists on the setting of whoever has the file open already, such as xarray
        return h5py.File(path, "r")


def require_self_contained(group: h5py.Group, name: str, deep: bool = True) -> None:
    """Refuse a member of a group if reading it would make HDF5 read other files or load plug-ins.

    Call this before any read of it. It covers all that lies within the member too, if `deep`.
    """
    links = [(name.encode(), group.id.links.get_info(name.encode()).type)]
    if deep and links[0][1] == h5py.h5l.TYPE_HARD and isinstance(member := group[name], h5py.Group):
        member.id.links.visit(lambda own, link: links.append((name.encode() + b"/" + own, link.type)), info=True)
    strange = [own for own, kind in links if kind != h5py.h5l.TYPE_HARD]
    if not strange:  # only now is it safe to open what the links lead to
        strange = [own for own, _ in links if _has_foreign_storage(h5py.h5o.open(group.id, own))]
    if strange:
        raise InputError(
            f"{group.file.filename} points outside itself, at {strange[0].decode(errors='replace')!r}, which no hetsim "
            "result does. Ask for the file as hetsim wrote it."
        )


def _has_foreign_storage(item: Any) -> bool:
    """Whether an item is a dataset whose contents lie in another file, or need a filter that hetsim never uses."""
    if not isinstance(item, h5py.h5d.DatasetID):
        return False
    storage = item.get_create_plist()
    filters = {code for code, *_ in map(storage.get_filter, range(storage.get_nfilters()))}
    return bool(storage.get_external_count() or storage.get_layout() == h5py.h5d.VIRTUAL or filters - SAFE_FILTERS)


def read(dataset: h5py.Dataset, index: Any = ()) -> Any:
    """A dataset, or an `index` along its first axis. Texts come as a list.

    Raises:
        TooLargeError: Before reading, if the size that the dataset declares would not fit in memory.
    """
    rows = len(range(len(dataset))[index]) if isinstance(index, slice) else 1
    size = dataset.nbytes if index == () else dataset.nbytes / max(len(dataset), 1) * rows
    require_memory(f"Reading {dataset.name}", 2.0 * size, "The file may be damaged; if not, use a larger machine.")
    return dataset.asstr()[index].tolist() if dataset.dtype == object else dataset[index]


def attribute(item: Any, name: str) -> Any:
    """The value of an attribute that holds JSON."""
    return json.loads(item.attrs[name])
