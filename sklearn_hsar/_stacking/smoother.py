"""Effects with Gaussian priors, under errors whose covariance V can be solved with."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import linalg

from .._linalg.memory import require_memory
from .._typing import Array, Sparse
from .design import Prior

Solve = Callable[[Array], Array]
# A variance is drawn towards that of its kind as if by so many more effects.
_ALIKE = 10.0
_ROUNDS = 6
_TOLERANCE = 1e-3


class Smoother:
    """``matrix`` takes the effects to the sales. ``solve`` gives inv(V) times columns."""

    def __init__(self, matrix: Sparse, solve: Solve, priors: Sequence[Prior]) -> None:
        self.slots = np.unique(np.concatenate([prior.slots for prior in priors]))
        n, size = matrix.shape[0], self.slots.size
        job = f"An additive model with {size:,} effects"
        require_memory(8 * size * (2 * n + 8 * size), job, "Use fewer columns")
        self._solve, self._matrix = solve, matrix[:, self.slots].tocsc()
        self._solved = np.empty((n, size), order="F")
        for block in np.array_split(np.arange(size), 1 + n * size // 2_000_000):
            self._solved[:, block] = solve(self._matrix[:, block].toarray())
        self._gram = self._matrix.T @ self._solved
        self.variances = dict[str, float]()
        self.priors, self.scale = list(priors), 1.0  # The errors' covariance is V times this.

    def estimate(self, y: Array, rounds: int = _ROUNDS) -> None:
        """The variances by MacKay's updates for the marginal likelihood. Kind "fixed" keeps 1."""
        priors = self.priors
        root = self._root(priors)
        gram, score = root.T @ self._gram @ root, root.T @ (y @ self._solved)
        names, of_priors = np.unique([prior.name for prior in priors], return_inverse=True)
        kind_of = {prior.name: prior.kind for prior in priors}
        kinds, of_names = np.unique([kind_of[name] for name in names], return_inverse=True)
        named = np.repeat(of_priors, [prior.root.shape[1] for prior in priors])
        is_free, total = kinds[of_names] != "fixed", y @ self._solve(y[:, None])[:, 0]
        start = np.array([self.variances.get(name, 0.01 * y.var()) for name in names])
        variances = np.where(is_free, start, 1.0)
        for count in range(rounds + 1):
            sizes = np.sqrt(variances[named])
            precision = sizes[:, None] * gram * sizes / self.scale + np.eye(named.size)
            inverse = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0]
            effects = sizes * (inverse.T @ (inverse @ (sizes * score))) / self.scale
            if count == rounds:
                break
            used = np.bincount(named, 1 - np.square(inverse).sum(axis=0)) + 1e-9
            squares = np.bincount(named, effects**2)
            usual = (np.bincount(of_names, squares) / np.bincount(of_names, used))[of_names]
            updated = (squares + _ALIKE * usual) / (used + _ALIKE)
            variances = np.where(is_free, np.maximum(updated, 1e-12 * y.var()), 1.0)
            left = total - effects @ (2 * score - gram @ effects)
            self.scale = max(left / max(y.size - used.sum(), 1), 1e-9 * total / y.size, 1e-300)
        self.variances = dict(zip(names.tolist(), variances.tolist(), strict=True))
        self.root = (root * sizes) @ inverse.T  # Of the effects' covariance given the sales.
        self._gain = self.root @ self.root.T / self.scale

    def with_priors(self, priors: Sequence[Prior], y: Array, rounds: int) -> Self:
        """On some or all of the same effects, starting from the present variances."""
        other = copy(self)
        other.priors = list(priors)
        other.estimate(y, rounds)
        return other

    def _root(self, priors: Sequence[Prior]) -> Array:
        root = np.zeros((self.slots.size, sum(prior.root.shape[1] for prior in priors)))
        start = 0
        for prior in priors:
            end = start + prior.root.shape[1]
            root[np.searchsorted(self.slots, prior.slots), start:end], start = prior.root, end
        return root

    def evidence(self, y: Array, name: str) -> tuple[Array, Array]:
        """The information and the score for this prior's effects, with all others unknown."""
        own = np.searchsorted(self.slots, next(p for p in self.priors if p.name == name).slots)
        others = [prior for prior in self.priors if prior.name != name]
        root = self._root([p._replace(root=p.root * self.variances[p.name] ** 0.5) for p in others])
        both = np.c_[self._gram[:, own], y @ self._solved] / self.scale
        precision = root.T @ self._gram @ root / self.scale + np.eye(root.shape[1])
        cross = root.T @ both
        left = both[own] - cross[:, :-1].T @ linalg.solve(precision, cross, assume_a="pos")
        return left[:, :-1], left[:, -1]

    def effects(self, y: Array) -> Array:
        """Those in ``slots``, for each column of responses."""
        return self._gain @ (self._solved.T @ y)

    def residuals(self, y: Array) -> Array:
        return y - self._matrix @ self.effects(y)

    def leverages(self) -> Array:
        """Of the effects, where V is diagonal."""
        return np.einsum("ij,ij->i", self._matrix.tocsr() @ self._gain, self._solved)

    def pull(self, y: Array) -> Array:
        """The responses times the inverse of their whole covariance."""
        return self._solve(y) - self._solved @ self.effects(y)

    def completed(self, y: Array, is_hidden: Array, weights: Array) -> Array:
        """With the hidden responses of each column replaced by their means given the others.

        Those leave the fit as it is without them, so every fold shares one factorisation. They are
        found by conjugate gradients from 0, which never read a hidden response.
        """
        y, scale = np.where(is_hidden, 0.0, y), is_hidden / weights[:, None]
        residual = -(pull := self.pull(y)) * is_hidden
        direction, size = residual * scale, np.sum(residual**2 * scale, axis=0)
        goal = _TOLERANCE**2 * np.minimum(size, np.sum(y * pull, axis=0))
        for _ in range(len(y)):
            if not (open_ := np.flatnonzero(size > goal)).size:
                break
            moved = direction[:, open_]
            change = self.pull(moved) * is_hidden[:, open_]
            step = size[open_] / np.sum(moved * change, axis=0)
            y[:, open_] += step * moved
            residual[:, open_] -= step * change
            before, size = size, np.sum(residual**2 * scale, axis=0)
            moved *= size[open_] / before[open_]
            direction[:, open_] = moved + (residual * scale)[:, open_]
        return y
