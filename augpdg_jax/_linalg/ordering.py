"""A fill-reducing ordering of a symmetric matrix, and the pattern of its factor."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

# A node is dense if its degree exceeds this many times the square root of the matrix's size. Dense
# nodes are ordered last, as they are in AMD.
_DENSE_DEGREE = 10
# The diagonal is set to this many times the matrix's size, so that SuperLU drops every other entry.
_DOMINANCE = 1e3
# A graph is contracted until it has this many times the nodes of a clique with the allowed work. A
# larger graph shows more of the fill, and takes longer to order.
_CONTRACTED_SIZE = 2.5


class TooMuchFill(Exception):
    """The factor has more entries than were allowed."""


def minimum_degree(rows: np.ndarray, columns: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The nodes in the order of elimination, with those that `first` marks before all others.

    The algorithm is Liu's (1985) multiple minimum degree, which SciPy offers only through SuperLU.
    An incomplete factorisation that drops every entry gives the ordering without computing the
    fill. Unlike Liu, we set dense nodes aside and order them last.
    """
    size = len(first)
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph = graph + graph.T
    dense = (np.diff(graph.indptr) > _DENSE_DEGREE * size**0.5) & ~first
    rest = np.flatnonzero(~first & ~dense)
    if len(rest):
        matrix = graph[rest][:, rest] + _DOMINANCE * size * scipy.sparse.eye_array(len(rest))
        matrix = scipy.sparse.csc_matrix(matrix)
        matrix.indices, matrix.indptr = (a.astype(np.intc) for a in (matrix.indices, matrix.indptr))
        factors = scipy.sparse.linalg.spilu(
            matrix,
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([np.flatnonzero(first), rest, np.flatnonzero(dense)])


def factor_pattern(
    rows: np.ndarray, columns: np.ndarray, size: int, most: float
) -> scipy.sparse.csc_array:
    """The pattern of the Cholesky factor below the diagonal, given that of the matrix.

    A column of the factor has the matrix's entries and those of its children in the elimination
    tree (Davis 2006, chapter 4). `TooMuchFill` is raised if there are more than `most` entries.
    """
    matrix = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    own, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    inherited: dict[int, set[int]] = {}
    found, ends = [np.zeros(0, np.int32)], [0]
    for column in range(size):
        below = inherited.pop(column, set())
        below.discard(column)
        below.update(own[starts[column] : starts[column + 1]])
        ends.append(ends[-1] + len(below))
        if ends[-1] > most:
            raise TooMuchFill
        if below:
            found.append(np.fromiter(below, np.int32, len(below)))
            parent = min(below)
            smaller, inherited[parent] = sorted((below, inherited.get(parent, set())), key=len)
            inherited[parent] |= smaller
    pattern = scipy.sparse.csc_array(
        (np.ones(ends[-1], bool), np.concatenate(found), ends), (size, size)
    )
    pattern.sort_indices()
    return pattern


def clique_work(size: float) -> float:
    """The number of multiplications in the factorisation of a full matrix of this size."""
    return size**3 / 6


def exceeds(graph: scipy.sparse.csr_array, most: float) -> bool:
    """Whether factorising this symmetric pattern clearly takes more than `most` multiplications.

    Ordering a graph with much fill is slow. So edges are first contracted, until the graph has only
    a few times the nodes of a clique that takes that much work. Contraction cannot raise a graph's
    treewidth, so the answer errs towards no.
    """
    size, rng = _CONTRACTED_SIZE * (6 * most) ** (1 / 3), np.random.default_rng(0)
    while True:
        graph = scipy.sparse.csr_array(scipy.sparse.triu(graph, 1) + scipy.sparse.tril(graph, -1))
        linked = np.flatnonzero(np.diff(graph.indptr))
        graph = graph[linked][:, linked]
        if len(linked) <= size:
            break
        graph = _contracted(graph, rng)
    if clique_work(len(linked)) <= most:
        return False
    rows, columns = graph.nonzero()
    places = np.argsort(minimum_degree(rows, columns, np.zeros(len(linked), bool)))
    rows, columns = places[rows], places[columns]
    factor = factor_pattern(rows[rows > columns], columns[rows > columns], len(linked), np.inf)
    return bool(np.sum(np.diff(factor.indptr).astype(float) ** 2) / 2 > most)


def _contracted(graph: scipy.sparse.csr_array, rng: np.random.Generator) -> scipy.sparse.csr_array:
    """Merges nodes of low degree into neighbours, as in Bodlaender and Koster's contraction bound.

    Those nodes cause the least fill, so their loss hides the least of it.
    """
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    neighbour = graph.indices[graph.indptr[:-1] + rng.integers(degrees)]
    rank = degrees + rng.random(size)
    stays = rank > np.quantile(rank, 1 / 3)
    target = np.where(~stays & (rank[neighbour] > rank), neighbour, np.arange(size))
    while np.any(target[target] != target):  # A neighbour may itself have been merged.
        target = target[target]
    merge = scipy.sparse.csr_array((np.ones(size, bool), (np.arange(size), target)), (size, size))
    return scipy.sparse.csr_array(merge.T @ graph @ merge)
