"""Joining runs into blocks by the values that they share more often than chance allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from floodgate_torch.basics.seeds import Hashes, Indices, mix_bits
from floodgate_torch.guards.ties import Ties, chance_of_all
from floodgate_torch.inputs.joint import Inputs, copula_matrix

#: Ties count if they are this many times as common as by chance, beyond this level of doubt.
_EXCESS, _LEVEL = 2, 1e-6
#: Several inputs together identify a run once it has at most so many twins by chance.
_MOST_TWINS, _NO_TWINS = 2, 0.01
_MOST_WINDOWS = 16


@dataclass(frozen=True)
class Key:
    """Inputs that are compared together, and the chance that two independent runs agree in all."""

    columns: tuple[int, ...]
    chance: float


def linked(
    inputs: Inputs, ties: Sequence[Ties], labels: Indices, ignore: Sequence[int] = ()
) -> Indices:
    """Merge the blocks `labels` until those that remain share no more than chance allows.

    The rarest coincidences are tried first. Coarser ones then seldom have anything left to show.
    """
    columns = [j for j, each in enumerate(ties) if each.rate and j not in ignore]
    merged = False
    for key in sorted(_keys(inputs, ties, columns), key=lambda key: key.chance):
        blocks, values = _holdings(ties, key, labels)
        holders = np.bincount(values)
        pairs, chance = (holders * (holders - 1.0)).sum() / 2, len(blocks) ** 2 / 2 * key.chance
        if stats.poisson.sf(pairs - 1, _EXCESS * chance) > _LEVEL:
            continue
        # The last row of a Saltelli block shares single inputs only. If these are coarse, linking
        # it would chain all blocks by chance, and leaving it apart costs little.
        coarse = len(blocks) * key.chance * len(ties) > 0.3
        if not (merged and coarse and pairs - chance <= 0.4 * len(blocks)):
            labels, merged = merge(labels, blocks, values), True
    return labels


def merge(labels: Indices, blocks: Indices, values: Indices) -> Indices:
    """Join the blocks that hold the same value."""
    count = int(labels.max()) + 1
    size = count + int(values.max()) + 1
    graph = sparse.coo_array((np.ones(len(blocks), bool), (blocks, count + values)), (size, size))
    return renumbered(sparse.csgraph.connected_components(graph, directed=False)[1][labels])


def renumbered(labels: Indices) -> Indices:
    """From 0 up, in the order of their first runs."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def combined(ties: Sequence[Ties]) -> Indices:
    """A number for each run, the same where runs agree in all these inputs."""
    hashes: Hashes = np.zeros(len(ties[0].codes), dtype=np.uint64)
    for each in ties:
        hashes = mix_bits(hashes + each.codes.astype(np.uint64) + np.uint64(1))
    return np.unique(hashes, return_inverse=True)[1]


def _holdings(ties: Sequence[Ties], key: Key, labels: Indices) -> tuple[Indices, Indices]:
    """Each block with each of its distinct values."""
    first = ties[key.columns[0]]
    if len(key.columns) == 1:
        values, labels = (each[~first.piled[first.codes]] for each in (first.codes, labels))
    else:
        values = combined([ties[j] for j in key.columns])
    count = int(values.max()) + 1
    return np.divmod(np.unique(labels * count + values), count)


def _keys(inputs: Inputs, ties: Sequence[Ties], columns: list[int]) -> Iterator[Key]:
    """Each continuous input, and sets of the inputs that are too coarse to tell runs apart."""
    for j in columns:
        if ties[j].continuous:
            outside_piles = ties[j].counts[~ties[j].piled].sum() / len(ties[j].codes)
            yield Key((j,), ties[j].chance / outside_piles**2)
    if inputs.has_sampler:
        return
    rows = len(ties[0].codes)
    coarse = [j for j in columns if ties[j].law.law and rows * ties[j].any_chance > _NO_TWINS]
    # Inputs that a design varies together have equally many values, and so become neighbours.
    coarse.sort(key=lambda j: len(ties[j].values))
    windows = {}
    for start in range(0, len(coarse), max(1, -(-len(coarse) // _MOST_WINDOWS))):
        turned = coarse[start:] + coarse[:start]
        for length in range(2, len(coarse) + 1):
            window = tuple(sorted(turned[:length]))
            chance = _joint_chance(inputs, ties, window)
            if rows * chance <= _MOST_TWINS:
                windows[window] = Key(window, chance)
            if rows * chance < _NO_TWINS:
                break
    yield from windows.values()


def _joint_chance(inputs: Inputs, ties: Sequence[Ties], columns: Sequence[int]) -> float:
    """That two independent runs agree in all these inputs. Correlation makes it likelier."""
    correlated, matrix = copula_matrix(inputs)
    among = np.isin(correlated, columns)
    crowding = np.linalg.det(matrix[np.ix_(among, among)]) ** -0.5
    return float(
        crowding * chance_of_all((ties[j] for j in columns), lambda t: max(t.any_chance, t.rate))
    )
