"""Ordered lists as rings of links. Node s is the head of list s, and the objects' nodes come after the heads."""

from typing import Any

import numpy as np
from numpy import uint64

from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.jit import inline

BEFORE, AFTER = range(2)


def rings(states: Array, lists: int) -> Array:
    """The links (node, side) of objects in these states, each list in the order of their numbers."""
    owners = np.append(np.arange(lists), states)
    nodes = np.argsort(owners, kind="stable")
    following = np.roll(nodes, -1)
    following[np.cumsum(np.bincount(owners)) - 1] = np.arange(lists)
    links = aligned_zeros((len(nodes), 2), np.uint32)
    links[nodes, AFTER], links[following, BEFORE] = following, nodes
    return links


@inline
def unlink(links: Array, node: Any) -> None:
    before, after = links[node, BEFORE], links[node, AFTER]
    links[before, AFTER], links[after, BEFORE] = after, before


@inline
def insert_after(links: Array, place: Any, node: Any) -> None:
    """After a head is the front of its list."""
    after = uint64(links[place, AFTER])
    links[node, BEFORE], links[node, AFTER] = place, after
    links[place, AFTER], links[after, BEFORE] = node, node
