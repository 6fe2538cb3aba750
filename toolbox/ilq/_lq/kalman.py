"""Kalman's filter and the smoother that goes with it.

Everything takes stacks, and complex ones too, so a tiny imaginary step differentiates the filter to
round-off. The mean is a matrix: its columns are separate records, or responses to unknowns, under one
covariance.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ilq._arrays import Numbers


class Measurement(NamedTuple):
    """Y = HX + noise of covariance V. A missing entry has zero rows of H and Y, and a unit variance."""

    H: Numbers
    Y: Numbers
    V: Numbers


class Step(NamedTuple):
    """X⁺ = ΦX + drive + noise of covariance ``spread``."""

    Phi: Numbers
    drive: Numbers
    spread: Numbers


class Node(NamedTuple):
    """The mean and covariance before a node's measurement; then any innovations, their S and the gain."""

    X: Numbers
    P: Numbers
    e: Numbers | None = None
    S: Numbers | None = None
    gain: Numbers | None = None


def kalman_filter(
    X: Numbers, P: Numbers, events: Iterable[tuple[Measurement | None, Step]]
) -> Iterator[Node]:
    """Each node in turn, from the prior (X, P); an event is a node's measurement and the step after it."""
    for seen, (Phi, drive, spread) in events:
        if seen is None:
            yield Node(X, P)
        else:
            HP, e = seen.H @ P, seen.Y - seen.H @ X
            S = HP @ seen.H.mT + seen.V
            gain = np.linalg.solve(S, HP).mT
            yield Node(X, P, e, S, gain)
            X, P = X + gain @ e, P - gain @ HP
        X, P = Phi @ X + drive, Phi @ P @ Phi.mT
        P = (P + P.mT) / 2 + spread


def smooth(nodes: Sequence[Node], events: Sequence[tuple[Measurement | None, Step]]) -> Numbers:
    """The mean at each node given all the measurements, by de Jong's recursion, which inverts no P."""
    means, adjoint = [], np.zeros(nodes[0].X.shape)
    for node, (seen, step) in zip(reversed(nodes), reversed(events), strict=True):
        adjoint = step.Phi.mT @ adjoint
        if seen is not None:
            assert node.S is not None and node.e is not None and node.gain is not None
            adjoint = adjoint + seen.H.mT @ (np.linalg.solve(node.S, node.e) - node.gain.mT @ adjoint)
        means.append(node.X + node.P @ adjoint)
    return np.array(means[::-1])
