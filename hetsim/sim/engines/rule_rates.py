"""The rules' total rates for the sum trees, kept in trees of their own, so that thousands of rules cost little.

After a jump, only the rules that read a state that it changed are brought up to date: this is the dependency
graph of Gibson and Bruck (2000). Rules with the same formula form a group and share a tree, whose root the formula
multiplies. A parent is always recomputed from its children, so the sums follow from the present state alone.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from scipy import sparse

from hetsim.sim.engines import trees
from hetsim.sim.engines.pools import Pools
from hetsim.support.arrays import Array
from hetsim.support.jit import inline


class RuleRates(NamedTuple):
    """The trees of the rules' rates. Group 0 has no formula, and group f + 1 has formula f.

    Attributes:
        first_reader, readers: For each state, the rules whose rates can change when an object enters or leaves it.
        dense: Whether a typical jump changes most rates. Every state then lists all the rules, so one list is enough.
        first_node: Where each group's tree begins among the `nodes`.
        leaves: Each rule's leaf in its group's tree.
        first_member, members: For each group, the rule of each leaf.
        nodes: The trees, end to end. They hold the rates without their formulas.
    """

    first_reader: Array
    readers: Array
    dense: bool
    first_node: Array
    leaves: Array
    first_member: Array
    members: Array
    nodes: Array

    @classmethod
    def of(cls, layout: Pools) -> "RuleRates":
        """The trees for a layout whose pools are all empty."""
        reads = _reads(layout)
        dense = bool(2 * reads.nnz >= reads.shape[0] * reads.shape[1])  # a jump changes two states at least
        if dense:
            reads = sparse.csr_array(np.ones(reads.shape, bool))
        groups = layout.formulas + 1
        sizes, members = np.bincount(groups, minlength=1), groups.argsort(kind="stable")
        first_member = _starts(sizes)
        first_node = _starts([2 << max(size - 1, 0).bit_length() for size in sizes.tolist()])
        return cls(
            first_reader=reads.indptr.astype(uint64),
            readers=reads.indices.astype(np.uint32),
            dense=dense,
            first_node=first_node,
            leaves=members.argsort().astype(uint64) - first_member[groups],
            first_member=first_member,
            members=members,
            nodes=np.zeros(first_node[-1]),
        )

    def blank(self) -> "RuleRates":
        """The same tables with empty trees of their own, for one thread."""
        return self._replace(nodes=np.zeros(len(self.nodes)))


def _reads(layout: Pools) -> sparse.csr_array:
    """(state, rule): whether the rule's rate reads a pool that the state touches."""
    states, pools, rules = len(layout.members) - 1, len(layout.pools), len(layout.constants)
    read = np.searchsorted(layout.pools["total"], layout.factors.astype(int))
    by_rule = np.ones(len(read), bool), read, layout.first_factor.astype(int)
    by_state = np.ones(len(layout.touched), bool), layout.touched.astype(int), layout.first_touched[:-1].astype(int)
    return (sparse.csr_array(by_state, (states, pools)) @ sparse.csr_array(by_rule, (rules, pools)).T).tocsr()


def _starts(sizes: Any) -> Array:
    return np.append(0, np.cumsum(sizes)).astype(uint64)


@inline
def refresh(rates: RuleRates, layout: Pools, forest: Array, state: Any) -> None:
    """Bring up to date the rules whose rates can change when an object enters or leaves this state."""
    for reader in range(rates.first_reader[state], rates.first_reader[state + uint64(1)]):
        rule = uint64(rates.readers[reader])
        rate = layout.constants[rule]
        for factor in range(layout.first_factor[rule], layout.first_factor[rule + uint64(1)]):
            rate *= forest[layout.factors[factor]] * layout.scales[factor]
        group, leaf = uint64(layout.formulas[rule] + 1), rates.leaves[rule]
        start, stop = rates.first_node[group], rates.first_node[group + uint64(1)]
        if rate != rates.nodes[((start + stop) >> uint64(1)) + leaf]:
            trees.set_leaf(rates.nodes[start:stop], leaf, rate)


@inline
def group_rate(rates: RuleRates, group: int) -> Any:
    """The total rate of a group's rules, without their formula."""
    return rates.nodes[rates.first_node[group] + uint64(trees.ROOT)]


@inline
def draw_rule(rates: RuleRates, group: int, uniform: float) -> Any:
    """A rule of this group, with probability in proportion to its rate."""
    tree = rates.nodes[rates.first_node[group] : rates.first_node[group + 1]]
    return rates.members[rates.first_member[group] + uint64(trees.draw_leaf(tree, uniform))]
