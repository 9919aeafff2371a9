"""Blocks of unknowns with a Gaussian prior: a function's weights, or the units' values around their median.

A block costs λ·|R(g(θ) − g(θ₀))|²/2. For weights, g is the identity and R measures their roughness. For a population,
g is the logarithm or its like, and R takes each unit's difference from the median. `estimation.evidence` chooses λ.

Correlated populations cost ½rᵀΩr for each unit, with their residuals r and a full precision Ω. That is a weighted sum
of the squares of each residual and of each pair's sum. So the whole cost is linear in the weights of such *parts*.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from kbinn_tf.graph.expansion import functions_of
from kbinn_tf.graph.forms import WIDE
from kbinn_tf.model.hidden import Effect
from kbinn_tf.model.parts import Parameter, bounds
from kbinn_tf.model.system import System

# A population's spread before the data has spoken. Without a bound it is a share of the parameter's size.
_FIRST_SPREAD = 0.5


class Link(NamedTuple):
    """The scale on which a population is normal: the logit between two bounds, and the logarithm beside one."""

    lower: float
    upper: float

    @property
    def name(self) -> str:
        return ("linear", "log", "logit")[int(np.isfinite(self).sum())]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.name == "linear":
            return values
        above, below = (room if np.isfinite(end) else 1.0 for room, end in zip(self._rooms(values), self, strict=True))
        return np.log(above) - np.log(below)

    def slope(self, values: np.ndarray) -> np.ndarray:
        above, below = self._rooms(values)
        return 1 / above + 1 / below + (self.name == "linear")

    def inverse(self, linked: np.ndarray) -> np.ndarray:
        if self.name == "log":
            return self.lower + np.exp(linked) if np.isfinite(self.lower) else self.upper - np.exp(-linked)
        return linked if self.name == "linear" else self.lower + (self.upper - self.lower) * special.expit(linked)

    def moved(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """After steps that are straight on this scale."""
        return self.inverse(self(values) + self.slope(values) * steps)

    def _rooms(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values - self.lower, self.upper - values


class PriorBlock(NamedTuple):
    name: str
    places: np.ndarray  # among a record's free parameters
    entries: np.ndarray  # [1 or units, places], in the vector of all. A population has the median, then the effect
    root: np.ndarray  # R
    chosen: bool = True  # whether the data chooses λ, which is otherwise 1
    link: Link | None = None  # only of a population

    @property
    def rank(self) -> int:
        return len(self.entries) * len(self.root)

    def spread(self, log_precision: float) -> float:
        """A population's standard deviation."""
        return float(np.exp(-log_precision / 2) / abs(self.root[0, 0]))


class Shrinkage:
    """False if there are no blocks.

    Its `precisions` are log λ for each block, and then for each of the `pairs` of populations the inverse tanh of their
    partial correlation, given the populations before both. Any such numbers make a valid matrix of correlations
    (Lewandowski, Kurowicka and Joe, J. Multivariate Analysis 100, 2009), and zeros between two groups set those apart.
    """

    def __init__(self, system: System, index: np.ndarray, guess: np.ndarray, origin: np.ndarray) -> None:
        """The arrays are those of `FreeParameters`."""
        place_of = np.cumsum(index[0] >= 0) - 1
        self.blocks = list[PriorBlock]()
        self._centre = guess.copy()
        self._shape = len(index), int(np.sum(index[0] >= 0)) + 1
        self._log_volume = 0.0
        for function in functions_of(system):
            own = place_of[function.weights], index[:1, function.weights]
            form = function.form
            self._centre[own[1]] *= not form.learnt
            self.blocks += [PriorBlock(function.name, *own, root) for root in form.shrunk]
            if len(form.loose):
                self.blocks.append(PriorBlock(function.name, *own, form.loose / WIDE, chosen=False))
            self._log_volume += np.linalg.slogdet(np.vstack([*form.shrunk, form.loose / WIDE]))[1]
        parameters: Sequence[Parameter] = system.parameters
        self._first_population = len(self.blocks)
        self._bearers = np.zeros(1, int)  # the first record of each unit, which has its share of the prior
        for column in (column for column, each in enumerate(parameters) if isinstance(each, Effect)):
            pair = [column - 1, column]
            entry = index[0, column]
            self._bearers = np.unique(index[:, column], return_index=True)[1]
            link = Link(*(end - origin[entry] for end in bounds(parameters[column])))
            spread = _FIRST_SPREAD * (abs(guess[entry]) or 1.0) ** (link.name == "linear")
            root = np.array([[-1.0, 1.0]]) / spread
            entries = index[self._bearers][:, pair]
            self.blocks.append(PriorBlock(parameters[column].name, place_of[pair], entries, root, link=link))
            self._log_volume -= len(entries) * np.log(spread)
        self.pairs = list(itertools.combinations(range(self._first_population, len(self.blocks)), 2))
        self._parts = [*((place,) for place in range(len(self.blocks))), *self.pairs]

    def __len__(self) -> int:
        """The number of precisions, and of parts."""
        return len(self._parts)

    @property
    def populations(self) -> list[tuple[int, PriorBlock, Link]]:
        return [(place, block, block.link) for place, block in enumerate(self.blocks) if block.link is not None]

    def correlation_root(self, precisions: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the populations' correlations."""
        count = len(self.blocks) - self._first_population
        partial = np.eye(count)
        partial[np.triu_indices(count, 1)[::-1]] = np.tanh(precisions[len(self.blocks) :])
        unexplained = np.cumprod(np.column_stack([np.ones(count), 1 - partial[:, :-1] ** 2]), axis=1)
        return partial * np.sqrt(unexplained)

    def without(self, names: Collection[str], precisions: np.ndarray) -> np.ndarray:
        """The precisions of the other blocks, under which those vary as before."""
        kept = np.array([block.name not in names for block in self.blocks], bool)
        rows = self.correlation_root(precisions)[kept[self._first_population :]]
        root = np.linalg.cholesky(rows @ rows.T)
        unexplained = 1 - np.cumsum(root**2, axis=1) + root**2
        below = np.triu_indices(len(root), 1)[::-1]
        return np.r_[precisions[: len(kept)][kept], np.arctanh(root[below] / np.sqrt(unexplained[below]))]

    def scatter_root(self, values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """A root of the covariance of a new unit's values, linearised at the medians. [populations, populations]."""
        sizes = [
            block.spread(precisions[place]) / link.slope(values[block.entries[0, 0]])
            for place, block, link in self.populations
        ]
        return np.array(sizes)[:, None] * self.correlation_root(precisions)

    def weights(self, precisions: np.ndarray) -> np.ndarray:
        """Of the parts."""
        blocks = len(self.blocks)
        own = slice(self._first_population, len(self.blocks))
        weights = np.r_[np.exp(precisions[:blocks]), np.zeros(len(self.pairs))]
        if precisions[blocks:].any():
            half = np.linalg.solve(self.correlation_root(precisions), np.diag(np.sqrt(weights[own])))
            precision = half.T @ half
            weights[own] = 2 * np.diag(precision) - precision.sum(axis=1)
            weights[blocks:] = precision[np.triu_indices(len(precision), 1)]
        return weights

    def cost(self, lanes: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """For values [lanes, free] and precisions [lanes, parts]."""
        residuals = [self._residuals(block, lanes) for block in self.blocks]
        squares = [np.sum(sum(residuals[place] for place in part) ** 2, axis=(1, 2)) for part in self._parts]
        distinct, same = np.unique(precisions, axis=0, return_inverse=True)
        weights = np.array([self.weights(each) for each in distinct])[same.ravel()]
        return np.sum(weights * np.transpose(squares), axis=1) / 2

    def normal_equations(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[J r]ᵀ[J r] in each record's free parameters, [records, k + 1, k + 1]. A function's is the first record's."""
        whole = np.zeros((*self._shape, self._shape[1]))
        for part in np.flatnonzero(weights).tolist():
            blocks = [self.blocks[place] for place in self._parts[part]]
            residuals = sum(self._residuals(block, values[None])[0] for block in blocks)
            rows = np.dstack([*(_slopes(block, values) for block in blocks), residuals])
            places = np.concatenate([*(block.places for block in blocks), [-1]])
            whole[np.ix_(self._bearers[: len(rows)], places, places)] += weights[part] * np.swapaxes(rows, 1, 2) @ rows
        return whole

    def log_scale(self, precisions: np.ndarray) -> float:
        """What the precisions add to `log_volume`."""
        total = np.dot([block.rank for block in self.blocks], precisions[: len(self.blocks)]) / 2
        return float(total + len(self._bearers) * np.log(np.cosh(precisions[len(self.blocks) :])).sum())

    def log_volume(self, values: np.ndarray, precisions: np.ndarray) -> float:
        """Half the log-determinant of the prior's precision, in the weights and the units' values."""
        slopes = sum(np.log(link.slope(values[block.entries[:, 1]])).sum() for _, block, link in self.populations)
        return float(self._log_volume + slopes + self.log_scale(precisions))

    def _residuals(self, block: PriorBlock, lanes: np.ndarray) -> np.ndarray:
        own = lanes[:, block.entries]
        return (block.link(own) if block.link else own - self._centre[block.entries]) @ block.root.T


def _slopes(block: PriorBlock, values: np.ndarray) -> np.ndarray:
    """Of its residuals, [1 or units, residuals, places]."""
    own = values[block.entries]
    return block.root * (block.link.slope(own) if block.link else np.ones_like(own))[:, None]
