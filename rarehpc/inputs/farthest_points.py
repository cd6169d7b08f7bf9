"""A well-spread subset of many points, by farthest-point sampling."""

import numpy as np

from rarehpc.arrays import Floats

_GROUP = 2048  # points that lie near each other, and are updated together


def farthest_points(points: Floats, count: int) -> Floats:
    """At most `count` of the points, each as far as can be from those before it. A tie goes to the earlier point."""
    if len(points) <= count:
        return points
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    order = KDTree(points, leafsize=_GROUP // 4, balanced_tree=False, compact_nodes=False).indices
    groups = np.sort(np.pad(order, (0, -len(order) % _GROUP), mode="edge").reshape(-1, _GROUP), axis=1)
    grouped = points[groups]
    lowest, highest = grouped.min(axis=1), grouped.max(axis=1)
    # Squared distances to the nearest chosen point; and for each group, its largest and the point that has it.
    distances, largest, farthest = np.full(groups.shape, np.inf), np.full(len(groups), np.inf), groups[:, 0].copy()

    chosen = [0]
    while len(chosen) < count:
        latest = points[chosen[-1:]]
        to_boxes = cdist(latest, np.clip(latest, lowest, highest), "sqeuclidean")[0]
        near = np.flatnonzero(to_boxes < largest)  # in the other groups, no distance can shrink
        to_points = cdist(latest, grouped[near].reshape(-1, points.shape[1]), "sqeuclidean").reshape(-1, _GROUP)
        distances[near] = updated = np.minimum(distances[near], to_points)
        places = updated.argmax(axis=1)
        largest[near], farthest[near] = distances[near, places], groups[near, places]
        chosen.append(int(farthest[largest == largest.max()].min()))
    return points[chosen]
