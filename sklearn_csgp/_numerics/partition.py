"""Divide points into cells of nearby ones."""

import numpy as np

from .._typing import Floats, Ints


def halved(points: Floats, most: int) -> Ints:
    """Label cells, which are halved along their widest input until none has over `most` points."""
    waiting, labels, count = [np.arange(len(points))], np.empty(len(points), int), 0
    while waiting:
        if len(own := waiting.pop()) > most:
            along = points[own, points[own].var(axis=0).argmax()]
            waiting += np.array_split(own[np.argsort(along, kind="stable")], 2)
        else:
            labels[own], count = count, count + 1
    return labels
