"""How large a conic solver's factor will be, found without making it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from laspated_cvx._base.arrays import Floats
from laspated_cvx._solvers.sparse.components import label_columns, label_rows

# Clarabel reserves the factor as it analyses a matrix, and ends the process if it cannot. So it
# gets growing pieces, up to these sizes, and the rest is extrapolated.
_FIRST_COLUMNS, _MOST_COLUMNS, _MOST_ENTRIES = 4000, 100_000, 10_000_000


def factor_entries(ties: Sequence[sparse.csr_array]) -> Floats:
    """Estimate the entries in the factor of each connected block. Each row ties its columns."""
    # A row that is this long is eliminated last, and adds little.
    longest = 10 * np.sqrt(ties[0].shape[1])
    lengths = [np.diff(each.indptr) for each in ties]
    ties = [
        each[length <= longest] if length.max(initial=0) > longest else each
        for each, length in zip(ties, lengths, strict=True)
    ]
    labels = label_columns(*ties)
    sizes = np.bincount(labels)
    largest = sizes.argmax()
    block = sparse.vstack([each[label_rows(each, labels) == largest] for each in ties], "csr")
    return _extrapolated(block[:, labels == largest]) * (sizes / sizes[largest]) ** 1.2


def _extrapolated(block: sparse.csr_array) -> float:
    width = block.shape[1]
    if width <= _FIRST_COLUMNS:
        return _analysed(block)
    graph = sparse.block_array([[None, block.T], [block, None]], format="csr")
    order = breadth_first_order(graph, width // 2, return_predecessors=False)
    order, columns = order[order < width], block.tocsc()
    size, entries = width / 2 ** np.ceil(np.log2(width / _FIRST_COLUMNS)), list[float]()
    while True:
        piece = columns[:, order[: round(size)]].tocsr()
        entries.append(_analysed(piece[np.diff(piece.indptr) > 0]))
        if size >= width:
            return entries[-1]
        if len(entries) > 2 and (2 * size > _MOST_COLUMNS or entries[-1] > _MOST_ENTRIES):
            power = np.clip(np.log2(entries[-1] / entries[-3]) / 2, 1, 2)
            return float(entries[-1] * (width / size) ** power)
        size *= 2


def _analysed(rows: sparse.csr_array) -> float:
    """Return the entries of the factor under Clarabel's ordering, which SCS shares."""
    import clarabel

    (count, width), settings = rows.shape, clarabel.DefaultSettings()
    settings.verbose, settings.equilibrate_enable, settings.max_threads = False, False, 1
    pattern = rows.tocsc()
    pattern.sum_duplicates()
    pattern.data[:] = 1
    solver = clarabel.DefaultSolver(
        sparse.csc_array((width, width)),
        np.zeros(width),
        pattern,
        np.zeros(count),
        [clarabel.ZeroConeT(count)],
        settings,
    )
    return max(float(solver.get_info().linsolver.nnzL), 1.0)


def interior_seconds(cells: int, blocks: Floats) -> float:
    """Return about how long a whole interior solve takes, given `factor_entries` of its blocks."""
    return float(1e-5 * cells + 1e-6 * blocks.sum() + 1e-10 * np.sum(blocks**1.5))
