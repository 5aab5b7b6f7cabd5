"""Contact networks, from the forms in which users hold them."""

from typing import Any

import numpy as np
from scipy import sparse

from hetsim.core.rules import without_diagonal
from hetsim.support import checks
from hetsim.support.errors import InputError
from hetsim.support.limits import MAX_OBJECTS, require_at_most


def adjacency(network: Any, n: int | None) -> tuple[sparse.csr_array, list[Any] | None]:
    """The matrix whose entry (k, j) is j's contact with k, with no loops, and the nodes' names if they have any."""
    names = None
    if hasattr(network, "is_directed"):  # a networkx graph, whose edge u -> v lets u infect v
        import networkx

        names = list(network)
        matrix = checks.matrix("network", networkx.to_scipy_sparse_array(network).T, n)
    elif sparse.issparse(network) or _is_square(network):
        matrix = checks.matrix("network", network, n)
    else:
        matrix, names = from_edges(network, n)
    return without_diagonal(matrix), names


def _is_square(network: Any) -> bool:
    if not isinstance(network, np.ndarray) or network.ndim != 2 or len(network) != network.shape[1]:
        return False
    if len(network) in (2, 3):
        raise InputError(
            f"network has shape {network.shape}, which could be edges or a matrix: "
            "give a list of tuples for edges, or a SciPy sparse matrix."
        )
    return True


def from_edges(edges: Any, n: int | None) -> tuple[sparse.csr_array, list[Any] | None]:
    """The symmetric matrix of edges (u, v) or (u, v, weight). An edge that is listed twice counts once.

    Whole numbers are people's positions, from 0. Other nodes are names, numbered as they first appear.
    """
    try:
        rows = [tuple(edge) for edge in edges if not isinstance(edge, str)]
    except TypeError:
        rows = []
    if not rows or any(len(row) not in (2, 3) for row in rows):
        raise InputError(
            f"network = {checks.shown(edges)}: give edges (u, v) or (u, v, weight), a SciPy sparse matrix "
            "or a networkx graph."
        )
    ends = [node for row in rows for node in row[:2]]
    weights = checks.vector("network weights", [row[2] if len(row) == 3 else 1 for row in rows])
    names = list(dict.fromkeys(ends)) if any(isinstance(node, str) for node in ends) else None
    if names:
        position = {name: index for index, name in enumerate(names)}
        ends = [position[node] for node in ends]
    low, high = np.sort(checks.wholes("network", ends).reshape(-1, 2), axis=1).T
    size = int(high.max()) + 1 if n is None else n
    require_at_most("people in the network", size, MAX_OBJECTS)
    if high.max() >= size or (names and len(names) != size):
        raise InputError(
            f"network has {high.max() + 1} people, numbered from 0, but the other arguments have {size}: "
            "make them agree."
        )
    _, first, edge = np.unique(low * size + high, return_index=True, return_inverse=True)
    if (clash := np.flatnonzero(weights != weights[first][edge])).size:
        raise InputError(f"network lists the edge {rows[clash[0]][:2]} with two weights: keep one.")
    upper = sparse.csr_array((weights[first], (low[first], high[first])), shape=(size, size))
    return sparse.csr_array(upper + without_diagonal(upper).T), names
