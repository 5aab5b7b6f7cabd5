"""Sum trees: draw an object by weight, or change a weight, in O(log n).

A tree is a flat array with the root at 1 and the children of i at 2i and 2i + 1. A parent is always
recomputed from its children, never adjusted, so a total is exactly 0 once the last weight is.

A tuple tree serves g movers that share a source state, and so must be distinct objects. Each of its
nodes holds 2^g sums: for every subset of the movers, the total weight of the ways to give them distinct
objects below that node. Nothing is subtracted or rejected, however far apart the rates are.
"""

from typing import Any

from numpy import uint64

from hetsim.support.arrays import Array
from hetsim.support.intrinsics import prefetch
from hetsim.support.jit import inline

ONE = uint64(1)
ROOT = 1


@inline
def set_leaf(tree: Array, leaf: Any, weight: float) -> None:
    """Give a leaf a new weight, and recompute its ancestors. Node i's sibling is i ^ 1."""
    node = uint64(len(tree) // 2) + uint64(leaf)
    tree[node] = weight
    while node > ONE:
        weight += tree[node ^ ONE]
        node >>= ONE
        tree[node] = weight


@inline
def draw_leaf(tree: Array, uniform: float) -> int:
    """A leaf, with probability in proportion to its weight, from a `uniform` number in [0, 1)."""
    node, leaves, target = ONE, uint64(len(tree) // 2), uniform * tree[ROOT]
    while node < leaves:
        prefetch(tree, node << uint64(3))  # the eight nodes three levels down share a cache line or two
        node += node
        left = tree[node]
        right = (target >= left) & (tree[node + ONE] > 0)  # rounding must not lead to an empty side
        target -= left * right
        node += uint64(right)
    return int(node - leaves)


@inline
def refresh_tuple_path(tree: Array, width: int, leaf: Any) -> None:
    """Recompute the ancestors of a leaf whose sums have changed."""
    node = (len(tree) // width // 2 + leaf) // 2
    while node:
        for movers in range(1, width):
            total = 0.0
            for on_left in range(movers + 1):
                total += split_weight(tree, width, node, movers, on_left)
            tree[node * width + movers] = total
        node //= 2


@inline
def split_weight(tree: Array, width: int, node: int, movers: int, on_left: int) -> float:
    """The weight of placing the subset `on_left` of `movers` in the left child, and the rest in the right."""
    if on_left & ~movers:
        return 0.0
    left = tree[2 * node * width + on_left] if on_left else 1.0
    right = tree[(2 * node + 1) * width + (movers ^ on_left)] if movers != on_left else 1.0
    return left * right


@inline
def draw_split(tree: Array, width: int, node: int, movers: int, uniform: float) -> int:
    """Draw the subset of `movers` that goes to the left child. Sets of movers are bit masks."""
    target, chosen = uniform * tree[node * width + movers], 0
    for on_left in range(movers + 1):
        weight = split_weight(tree, width, node, movers, on_left)
        if weight > 0:
            chosen, target = on_left, target - weight
            if target < 0:
                break
    return chosen
