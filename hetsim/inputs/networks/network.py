"""Contact networks, from the forms in which a program holds them."""

from typing import Any

import numpy as np
from scipy import sparse

from hetsim.core.spec.edges import Edges
from hetsim.core.spec.names import Named
from hetsim.inputs.requests.ids import TextIds
from hetsim.inputs.tables import roles
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError


def as_network(network: Any) -> Any:
    """Turn a list or a data frame of edges into `Edges`. A matrix or a graph is left as it is."""
    if isinstance(network, Named | Edges) or sparse.issparse(network) or hasattr(network, "is_directed"):
        return network
    checks.require_unmasked("network", network)
    if hasattr(network, "columns"):
        names = list(map(str, network.columns))
        if len(network) == len(names) and not roles.has_ends(names):
            return network
        numeric = [at for at, kind in enumerate(network.dtypes) if kind.kind in "iuf"]
        used = roles.edge_columns("network", names, numeric, None)
        return _from_rows(list(network.iloc[:, used].itertuples(index=False)))
    return network if _is_matrix(network) else _from_rows(network)


def _is_matrix(network: Any) -> bool:
    """Whether nested lists or an array are a square matrix. Raises for two or three rows that may also be edges."""
    nested = isinstance(network, list) and all(isinstance(row, list) and len(row) == len(network) for row in network)
    if not (nested or isinstance(network, np.ndarray)):
        return False
    values = np.asarray(network)
    if values.shape != (len(values),) * 2 or values.dtype.kind not in "biuf":
        return False
    if len(values) not in (2, 3) or (len(values) == 3 and not values.diagonal().any()):
        return True
    if nested and not (len(values) == 3 and np.array_equal(values, values.T) and values.max() <= 1):
        return False
    raise InputError(
        f"network has shape {values.shape}, which could be edges or a matrix: "
        "give a list of tuples for edges, a SciPy sparse matrix, or a file."
    )


def _from_rows(edges: Any) -> Edges:
    """Whole numbers are people's positions, from 0. Other nodes are names, numbered as they first appear."""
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
    if not any(isinstance(node, str) for node in ends):
        codes, numbers = numbered(checks.wholes("network", ends))
        return Edges.of(codes.reshape(-1, 2), weights, numbers)
    ids = TextIds()
    return Edges.of(ids.codes(ends).reshape(-1, 2), weights, ids.names())


def numbered(ends: Array) -> tuple[Array, Array]:
    """Each whole number's index among the distinct ones, and the distinct ones in increasing order."""
    if ends.max() > ends.nbytes:  # sorting is slower than a table of all numbers, but then takes less memory
        numbers, codes = np.unique(ends, return_inverse=True)
        return codes.reshape(ends.shape), numbers
    present = np.zeros(ends.max() + 1, bool)
    present[ends] = True
    numbers = np.flatnonzero(present)
    if numbers[-1] - numbers[0] + 1 == len(numbers):  # no gaps
        return ends - ends.dtype.type(numbers[0]), numbers
    return (np.cumsum(present, dtype=np.int32) - 1)[ends], numbers
