"""BAF's lossy links between PMUs, and the fusion centre that cannot see which packets were lost."""

from typing import Literal

import numpy as np

from cosim.streams import Array

Variant = Literal["exact", "lower", "upper"]
COUPLING = 0.05  # how far a node moves towards each neighbour whose packet arrives
_LEAST_VARIANCE = 1e-14  # keeps the update solvable


def ring(trusted: Array) -> Array:
    """Return who listens to whom: each trusted node to the two nearest trusted ones either side."""
    members = np.flatnonzero(trusted)
    links = np.zeros((len(trusted),) * 2, dtype=bool)
    for shift in (-2, -1, 1, 2):
        links[members, np.roll(members, shift)] = True
    np.fill_diagonal(links, False)
    return links


def mixing(arrived: Array) -> Array:
    """Return the transition A of the nodes' values, given which packets arrive, or how likely."""
    return np.asarray(np.eye(len(arrived)) + COUPLING * (arrived - np.diag(arrived.sum(axis=1))))


def predict(
    values: Array, covariance: Array, links: Array, delivery: float, variant: Variant
) -> tuple[Array, Array]:
    """Return the mean and covariance of A x, for a row of node values x per parameter.

        P ← Ā P Āᵀ + p (1 - p) Σ Fₗ (P + x xᵀ) Fₗᵀ

    Ā is the mean of A, p the chance of delivery, and Fₗ what link l adds to A when it delivers.
    `lower` ignores that A is random. `upper` replaces the second moment by its largest eigenvalue.
    Links fail independently, so `exact` is a sum over links and not over their combinations.
    """
    mean = mixing(delivery * links)
    link_variance = delivery * (1 - delivery) * COUPLING**2
    # A leaves a common value alone, and centring keeps the upper bound tight.
    centred = values - values.mean(axis=1, keepdims=True)
    if variant == "upper":
        largest = np.linalg.eigvalsh(covariance)[:, -1] + np.sum(centred**2, axis=1)
        square = mean @ mean.T + np.diag(2 * link_variance * links.sum(axis=1))
        moved = centred @ mean.T
        return values @ mean.T, largest[:, None, None] * square - moved[:, :, None] * moved[:, None]
    predicted = mean @ covariance @ mean.T
    if variant == "exact":
        moment = covariance + centred[:, :, None] * centred[:, None]
        own = np.diagonal(moment, axis1=1, axis2=2)
        gaps = own[:, :, None] - 2 * moment + own[:, None]
        predicted += link_variance * np.sum(gaps * links, axis=2)[:, :, None] * np.eye(len(links))
    return values @ mean.T, predicted


class Centre:
    """Tracks each parameter's value at every node, to bridge the reports that are lost."""

    def __init__(
        self, values: Array, covariances: Array, delivery: float, variant: Variant
    ) -> None:
        self._delivery, self._variant = delivery, variant
        self._values, self._reported = values.T.copy(), covariances.copy()
        self._covariance = np.zeros((values.shape[1], len(values), len(values)))
        self._steps = np.diagonal(covariances, axis1=1, axis2=2).copy()

    def update(
        self, values: Array, covariances: Array, steps: Array, arrived: Array
    ) -> tuple[Array, Array]:
        """Take the reports that arrived, and return values and covariances for all nodes.

        `steps` is the variance of each node's own update since its last report.
        """
        self._reported[arrived], self._steps[arrived] = covariances[arrived], steps[arrived]
        covariance = self._covariance + (self._steps.T[:, :, None] + _LEAST_VARIANCE) * np.eye(
            len(values)
        )
        observed = covariance[:, arrived]
        gain = np.linalg.solve(observed[:, :, arrived], observed).transpose(0, 2, 1)
        innovation = (values.T - self._values)[:, arrived]
        self._values += np.einsum("kna,ka->kn", gain, innovation)
        self._covariance = covariance - gain @ observed
        bridging_variance = np.maximum(np.diagonal(self._covariance, axis1=1, axis2=2).T, 0)
        return self._values.T.copy(), self._reported + bridging_variance[:, :, None] * np.eye(
            values.shape[1]
        )

    def predict(self, links: Array) -> None:
        """Allow for one exchange between the nodes."""
        self._values, self._covariance = predict(
            self._values, self._covariance, links, self._delivery, self._variant
        )

    def assign(self, nodes: Array, values: Array, covariance: Array) -> None:
        """Take note that these nodes were given the fused track."""
        self._values[:, nodes], self._reported[nodes] = values[:, None], covariance
        self._covariance[:, nodes] = self._covariance[:, :, nodes] = 0
