"""Shortest paths by brute force, on a plane: every pair of corners that see each other."""

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra


def exact_distances(
    water: shapely.Geometry, sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """From each target to the nearest source, without leaving the water; infinity if none."""
    nodes = np.vstack([sources, np.unique(shapely.get_coordinates(water), axis=0)])
    roomy = shapely.buffer(water, 1e-4, join_style="mitre")
    shapely.prepare(roomy)

    def sight_lines(start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(start, ends), axis=1))
        return np.where(shapely.covers(roomy, lines), shapely.length(lines), np.inf)

    graph = np.full((len(nodes), len(nodes)), np.inf)
    for number in range(1, len(nodes)):
        graph[number, :number] = sight_lines(nodes[number], nodes[:number])
    reach = dijkstra(graph, directed=False, indices=range(len(sources)), min_only=True)
    return np.array([(reach + sight_lines(target, nodes)).min() for target in targets])
