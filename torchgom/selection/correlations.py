"""The correlation matrix that every rule for K works from, and how many of its components stand above chance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._progress import progress
from torchgom.encoding.observations import Observations, Part
from torchgom.linalg import hashing
from torchgom.linalg.eigen import descending_eigh
from torchgom.linalg.matrix import observed
from torchgom.linalg.ppca import fill_covariance

_QUANTILE_95 = 1.645


@dataclass(frozen=True)
class CountedComponents:
    count: int
    """How many stand above the threshold."""
    threshold: float
    values: Tensor
    """All the eigenvalues, in descending order."""
    vectors: Tensor
    filled: Tensor
    """The common matrix, filled from the components that count."""


class Correlations:
    """Products of standardised columns with zeros in their gaps.

    The product of two columns falls short of their correlation by the factor `overlap`. Left so, a booklet design shows
    one component once for each booklet, so the shortfall is made up from the components that are already counted.

    The *common* matrix has the same done to each variable's products with itself, as HeteroPCA does. It then holds only
    what variables share, and its noise is centred on zero.
    """

    def __init__(self, matrix: Tensor, overlap: Tensor, variable: Tensor, n_subjects: int) -> None:
        self.matrix, self._between = matrix, (variable[:, None] != variable).to(matrix.dtype)
        self._known = matrix * self._between
        self.limit = max(0, min(tuning.MOST_COUNTED, len(matrix) - 1, n_subjects - 2))
        self._unknown, pairs = 1 - overlap * self._between, self._between.sum(1).clamp(min=1)
        self.mean_overlap = float(((overlap * self._between).sum(1) / pairs).mean().clamp(min=1e-3))
        departure = ((overlap - self.mean_overlap).abs() * self._between).sum(1) / pairs
        self._unevenness = 2 * float(departure.max()) / self.mean_overlap

    def components(self, by_chance: Tensor, *, common: bool) -> CountedComponents:
        """Those above the 95% point of the largest eigenvalue of `by_chance`, matrices of unrelated variables."""
        largest = torch.linalg.eigvalsh(by_chance * self._between if common else by_chance)[:, -1]
        threshold, filled, count = float(largest.mean() + _QUANTILE_95 * largest.std()), self._known, 0
        while True:
            values, vectors = descending_eigh(filled if common else torch.lerp(self.matrix, filled, self._between))
            if count == self.limit or values[count] <= threshold:
                return CountedComponents(count, threshold, values, vectors, filled)
            # Uneven gaps give a component echoes, until it fills them. What is stronger than any echo counts at once.
            sure = int((values > threshold + self._unevenness * values[count]).sum())
            count = min(max(count + 1, sure), self.limit)
            filled = self._filled(filled, vectors[:, :count])

    def like(self, other: CountedComponents) -> CountedComponents:
        """As many common components as `other` has, which is of nearly the same subjects and serves as a start."""
        filled = self._filled(other.filled, other.vectors[:, : other.count]) if other.count else self._known
        return CountedComponents(other.count, other.threshold, *descending_eigh(filled), filled)

    def _filled(self, filled: Tensor, basis: Tensor) -> Tensor:
        """Wide gaps call for momentum."""
        return fill_covariance(self._known, self._unknown, filled, basis, 1 - self.mean_overlap**0.5)


@dataclass(frozen=True)
class _Columns:
    """The columns of a part that are used, and what standardises them."""

    places: Tensor | slice
    variable: Tensor
    centre: Tensor
    variance: Tensor


class Standardised:
    """Responses beside covariates, centred and scaled so that unrelated variables have an identity correlation matrix.

    An indicator is divided by the root of its mean, as in correspondence analysis. The levels of one item then add
    no component of their own. Subjects are dealt into folds by position, and each fold's products are kept: once as
    they are, and once with each answer's sign flipped at random.
    """

    def __init__(self, data: Observations, seed: int) -> None:
        self.data, self.subjects, self.seed, dtype = data, data.subjects, seed, data.responses.matrix.dtype
        self._used = [_columns(part, tuning.MOST_CORRELATED[place], place > 0) for place, part in enumerate(data.parts)]
        labels = torch.cat([used.variable * 2 + place for place, used in enumerate(self._used)])
        _, self.variable, sizes = labels.unique_consecutive(return_inverse=True, return_counts=True)
        self._firsts = sizes.cumsum(0) - sizes
        self.width, self.n_responses = len(labels), len(self._used[0].variable)
        self.variance = torch.cat([used.variance for used in self._used])
        self._centre = torch.cat([used.centre for used in self._used]).to(dtype)
        self._scale = torch.where(self.variance > 0, self.variance.rsqrt(), 0).to(dtype)
        self.n_folds = 10 if self.width <= 200 else 5
        self.responses, self.covariates = range(self.n_responses), range(self.n_responses, self.width)
        self._counted: dict[tuple[range, bool], CountedComponents] = {}
        self._sum_products()

    def rows(self, rows: slice) -> Tensor:
        """Standardised values, with NaN for gaps."""
        pairs = zip(self.data.parts, self._used, strict=True)
        block = torch.cat([part.matrix.block(rows)[:, used.places] for part, used in pairs], dim=1)
        return block.sub_(self._centre).mul_(self._scale)

    def sample(self, rows: slice, share: float) -> Tensor | slice:
        """Which of these rows are in a random share of the subjects."""
        if share >= 1:
            return slice(None)
        return (hashing.uniform(hashing.keys(self.subjects.positions(rows), self.seed, 6)) < share).nonzero()[:, 0]

    def components(self, columns: range, *, common: bool) -> CountedComponents:
        """The components of these columns' correlations, and how many stand above chance."""
        if (columns, common) not in self._counted:
            by_chance = self._by_chance(slice(columns.start, columns.stop))
            self._counted[columns, common] = self.correlations(columns).components(by_chance, common=common)
        return self._counted[columns, common]

    def correlations(self, among: range, without_fold: int | None = None) -> Correlations:
        columns = slice(among.start, among.stop)
        products = self._products[:, columns, columns]
        matrix = products.sum(0)
        if without_fold is not None:
            matrix = (matrix - products[without_fold]) / (1 - 1 / self.n_folds)
        return Correlations(matrix, self._overlap[columns, columns], self.variable[columns], self.subjects.n_total)

    def _by_chance(self, columns: slice) -> Tensor:
        """Correlation matrices (replicates, D, D) of the same data with each answer's sign flipped at random.

        Flipping breaks every tie between variables, and keeps the gaps, the weights and each item's indicators. A
        replicate flips each variable once more within each fold, which takes no further pass over the data.
        """
        variable, flipped = self.variable[columns], self._flipped[:, columns, columns]
        count = int(min(50, max(5, tuning.NULL_PRODUCTS / len(variable) ** 3)))
        draws = hashing.keys(torch.arange(count * self.n_folds, device=variable.device), self.seed, 7)
        signs = (draws[:, None] * hashing.keys(variable, self.seed, 8)).sign().to(flipped.dtype)
        total = flipped.new_zeros(count, *flipped.shape[1:])
        for own, products in zip(signs.view(self.n_folds, count, -1), flipped, strict=True):
            total.addcmul_(own[:, :, None] * products, own[:, None])
        return total

    def _sum_products(self) -> None:
        subjects, folds, dtype = self.subjects, self.n_folds, self._centre.dtype
        share = tuning.CORRELATION_PRODUCTS / (subjects.n_total * self.width**2)
        products = subjects.zeros(2, folds, self.width, self.width, dtype=dtype)
        together, column_keys = subjects.zeros(*2 * [len(self._firsts)]), hashing.keys(self.variable, self.seed, 4)
        for rows in progress(list(subjects.chunks(self.width, least=512)), "Correlations"):
            chosen = self.sample(rows, share)
            block, positions = self.rows(rows)[chosen], subjects.positions(rows)[chosen]
            weights = subjects.weigh(block.new_ones(rows.stop - rows.start), rows)[chosen]
            if any(part.gaps for part in self.data.parts):
                seen = observed(block[:, self._firsts])
                together += (seen.T * weights) @ seen
                block.nan_to_num_(0)
            else:
                together += weights.sum()
            fold, order = (positions % folds).sort(stable=True)
            block, sizes = block[order].mul_(weights[order, None].sqrt()), fold.bincount(minlength=folds).tolist()
            flipped = block * (hashing.keys(positions[order], self.seed, 3)[:, None] * column_keys).sign_()
            for sums, values in zip(products, (block, flipped), strict=True):
                for own, piece in zip(sums, values.split(sizes), strict=True):
                    own.addmm_(piece.T, piece)
        together = subjects.all_sum(together)[self.variable][:, self.variable].to(dtype)
        count = together.diagonal().clamp(min=1e-30)
        scale = count.clamp(min=count.median()).rsqrt()  # a variable that few answered is too noisy to count in full
        self._products, self._flipped = subjects.all_sum(products).mul_(scale.outer(scale))
        self._overlap = together * count.rsqrt().outer(count.rsqrt())


def _columns(part: Part, most: int, rescaled: bool) -> _Columns:
    groups, (_, mean, variance) = part.groups, part.matrix.moments(part.gaps)
    scale = variance
    if not groups.all_single:
        scale = torch.where(groups.sizes() > 1, _level_shares(part, mean) if rescaled else mean, variance)
    places: Tensor | slice = slice(None)
    if len(mean) > most:
        order = groups.sum(variance)[groups.index].argsort(descending=True, stable=True)
        places = order[:most].sort().values
    return _Columns(places, groups.index[places], mean[places], scale[places])


def _level_shares(part: Part, mean: Tensor) -> Tensor:
    """How common each level is, in the squared units of its indicator column, which may be centred and scaled."""
    subjects = part.matrix.subjects
    ends = subjects.zeros(2, part.matrix.n_cols) - torch.inf
    for _, block in part.matrix.blocks():
        ends = ends.maximum(torch.stack([-block, block]).nan_to_num(-torch.inf).amax(1))
    below, high = subjects.all_max(ends)
    return ((mean + below) * (high + below)).nan_to_num(0, 0, 0)
