"""Modules that come with hetsim's optional extras."""

from importlib import import_module
from typing import Any

from hetsim.support.errors import InputError


def optional_module(name: str, extra: str) -> Any:
    """Import a module, or say which extra installs it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"This needs {name}: from hetsim's folder, run pip install '.[{extra}]'.") from None
