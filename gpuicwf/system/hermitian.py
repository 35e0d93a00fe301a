"""Products of one-particle operators on the host: their Hermitian part as an `Operator`, and what that omits.

An operator is Hermitian if its mean is real in every product state. A few random ones, the *probes*, decide.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.formula.text import quoted
from gpuicwf.system.operator import AlongAxes, Coupling, Diagonal, LocalOperator, Matrix, Operator, Step, Word

PROBES = 3
# Shares of an operator's size that count as rounding: in one factor, and in a sum over terms.
_ROUNDING, _AGREEMENT = 1e-13, 1e-10


@functools.lru_cache(maxsize=256)
def probes(size: int, seed: int = 0) -> np.ndarray:
    """Random unit vectors [probe, point]."""
    rows = np.random.default_rng(seed).standard_normal((PROBES, 2 * size)).view(complex)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Local:
    """One operator on a particle whose grid has this `shape`: the sum of the `words`."""

    shape: tuple[int, ...]
    words: tuple[Word, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], values: np.ndarray, axis: int | None = None) -> "Local":
        return cls(shape, ((Step(axis, values),),))

    def __add__(self, other: "Local") -> "Local":
        return Local(self.shape, self.words + other.words)

    def __mul__(self, number: complex) -> "Local":
        return Local(
            self.shape, tuple((Step(a, values * number), *rest) for (a, values), *rest in self.words)
        )

    def __matmul__(self, other: "Local") -> "Local":
        return Local(self.shape, tuple(first + then for then in self.words for first in other.words))

    def adjoint(self) -> "Local":
        return Local(
            self.shape, tuple(tuple(Step(a, v.conj().T) for a, v in word[::-1]) for word in self.words)
        )

    def collapsed(self) -> "Local":
        """As one table if it is diagonal, and on a line as one matrix. Either is real if it can be."""
        if len(self.shape) > 1 and any(step.values.ndim == 2 for word in self.words for step in word):
            return self
        parts = [functools.reduce(_after, (step.values for step in word)) for word in self.words]
        is_dense = any(part.ndim == 2 for part in parts)
        total = np.sum([np.diag(part) if is_dense and part.ndim == 1 else part for part in parts], axis=0)
        if is_dense and total.shape[0] == total.shape[1] and not np.any(total - np.diag(total.diagonal())):
            total = total.diagonal()
        if np.iscomplexobj(total) and np.abs(total.imag).max() <= 1e-3 * _ROUNDING * np.abs(total).max():
            total = total.real
        return Local.of(self.shape, np.ascontiguousarray(total), 0 if total.ndim == 2 else None)

    @property
    def form(self) -> type[LocalOperator]:
        """The class that holds such operators, once they are collapsed."""
        if all(step.values.ndim == 1 for word in self.words for step in word):
            return Diagonal
        return Matrix if len(self.shape) == 1 else AlongAxes

    def dense(self) -> np.ndarray:
        return AlongAxes(self.shape, [self.words]).apply(np.eye(math.prod(self.shape)))[0].T

    def means(self, seed: int = 0) -> tuple[np.ndarray, float]:
        """⟨probe|O|probe⟩ for each probe, and the size of O."""
        rows = probes(math.prod(self.shape), seed)
        image = AlongAxes(self.shape, [self.words]).apply(rows)[0]
        return (rows.conj() * image).sum(axis=1), float(np.linalg.norm(image, axis=1).max())

    def halves(self) -> tuple["Local | None", "Local | None"]:
        """The Hermitian H and K with O = H + iK. None stands for zero."""
        means, size = self.means()
        has = [np.abs(part).max() > _ROUNDING * size for part in (means.real, means.imag)]
        halves = [self if unit == 1 else self * unit for unit in (1, -1j)]
        if all(has) or self.form is not AlongAxes:
            halves = [((half + half.adjoint()) * 0.5).collapsed() for half in halves]
        return halves[0] if has[0] else None, halves[1] if has[1] else None

    @cached_property
    def direction(self) -> tuple[Hashable, float]:
        """A key that Hermitian operators share if one is a multiple of the other, and this one's multiple."""
        means = self.means()[0].real
        return (self.shape, self.form, *np.round(means / means[0], 11).tolist()), float(means[0])


def _after(first: np.ndarray, then: np.ndarray) -> np.ndarray:
    """then @ first, where a table stands for a diagonal matrix."""
    if then.ndim == 1:
        return then * first if first.ndim == 1 else then[:, None] * first
    return then * first if first.ndim == 1 else then @ first


class Product(NamedTuple):
    """number Π factors, with the particles in the system's order."""

    number: complex
    factors: dict[str, Local]


class Skew(NamedTuple):
    """The imaginary part of a term's mean in each probe, the term's `size`, and its `text`."""

    means: np.ndarray
    size: float
    text: str

    @classmethod
    def of(cls, products: Iterable[Product], seeds: Mapping[str, int], text: str) -> "Skew":
        means, size = np.zeros(PROBES, dtype=complex), 0.0
        for number, factors in products:
            own = [factor.means(seeds[name]) for name, factor in factors.items()]
            means += math.prod((part for part, _ in own), start=number)
            size += math.prod((part for _, part in own), start=abs(number))
        # A large Hermitian term must not hide a small one that is not.
        is_real = np.abs(means.imag).max() <= _ROUNDING * size
        return cls(0 * means.imag, 0.0, text) if is_real else cls(means.imag, size, text)


def check_hermitian(skews: Sequence[Skew], strengths: np.ndarray, what: str) -> None:
    """Refuse unless Σ_j strengths[case, j] term_j is Hermitian in every case, such as at every time."""
    means, sizes = np.reshape([s.means for s in skews], (-1, PROBES)), np.array([s.size for s in skews])
    slack = _AGREEMENT * (np.abs(strengths).max(axis=0, initial=0) @ sizes)
    if (totals := np.abs(strengths @ means).max(axis=1)).max(initial=0) <= slack:
        return
    own, by_text = (
        strengths[totals.argmax()][:, None] * means,
        defaultdict[str, np.ndarray](lambda: np.zeros(PROBES)),
    )
    for skew, part in zip(skews, own, strict=True):
        by_text[skew.text] += part
    parts = np.array(list(by_text.values()))
    # How far each term is from having a partner.
    lonely = [np.abs(np.vstack([part, parts + part])).max(axis=1).min() for part in parts]
    text = list(by_text)[int(np.argmax(np.array(lonely) > 0.999 * max(lonely)))]
    raise InputError(
        f"The term {quoted(text)} in {what} is not Hermitian, and lacks its partner. Add its adjoint, with "
        "the factors in reverse order, as in transition(s, 0, 1) + transition(s, 1, 0) or "
        "x*momentum(x) + momentum(x)*x."
    )


def hermitian_part(products: Iterable[Product]) -> Operator:
    """(O + O†)/2 for the sum O of the products, with Hermitian factors and in few terms."""
    by_particles: dict[tuple[str, ...], list[list[Local]]] = defaultdict(list)
    total = Operator()
    for number, factors in products:
        if not factors:
            total.constant += number.real
        elif number:
            first, *rest = factors.values()
            by_particles[tuple(factors)] += _hermitian_terms(
                [first if number == 1 else first * number, *rest]
            )
    known: dict[Hashable, Local] = {}
    stacks: dict[tuple[tuple[str, type[LocalOperator]], ...], list[list[Local]]] = defaultdict(list)
    for names, terms in by_particles.items():
        for term in _merged(terms, len(names)):
            stacks[tuple(zip(names, (f.form for f in term), strict=True))].append(_with_known(term, known))
    for forms, terms in stacks.items():
        stacked = {name: _stacked(form, own) for (name, form), *own in zip(forms, *terms, strict=True)}
        if len(forms) == 1 and forms[0][1] is Diagonal:
            total.one_body[forms[0][0]] = stacked[forms[0][0]].values.sum(axis=0)
        else:
            total.products.append(Coupling(stacked))
    return total


def _hermitian_terms(factors: Sequence[Local]) -> Iterator[list[Local]]:
    """The terms of Π (H + iK) that have an even number of K."""
    choices = [[(odd, half) for odd, half in enumerate(factor.halves()) if half] for factor in factors]
    for chosen in itertools.product(*choices):
        if (odd := sum(odd for odd, _ in chosen)) % 2 == 0:
            first, *rest = (half for _, half in chosen)
            yield [first * -1.0 if odd % 4 else first, *rest]


def _merged(terms: list[list[Local]], particles: int) -> list[list[Local]]:
    """With the terms added up that differ in one factor only."""
    for k in range(particles):
        alike: dict[Hashable, list[list[Local]]] = defaultdict(list)
        for term in terms:
            alike[tuple(f.direction[0] for f in (*term[:k], *term[k + 1 :]))].append(term)
        terms = []
        for first, *others in alike.values():
            total, size = first[k], first[k].means()[1] if others else 0.0
            for other in others:
                ratios = (
                    b.direction[1] / a.direction[1]
                    for j, (a, b) in enumerate(zip(first, other, strict=True))
                    if j != k
                )
                total = (total + other[k] * math.prod(ratios, start=1.0)).collapsed()
            if not others or total.means()[1] > _ROUNDING * size:
                terms.append([*first[:k], total, *first[k + 1 :]])
    return terms


def _with_known(term: list[Local], known: dict[Hashable, Local]) -> list[Local]:
    """With equal matrices for multiples of one, so that the full grid can add up their terms' tables."""
    if (diagonal := next((k for k, factor in enumerate(term) if factor.form is Diagonal), None)) is None:
        return term
    found = [f if f.form is Diagonal else known.setdefault(f.direction[0], f) for f in term]
    ratio = math.prod(a.direction[1] / b.direction[1] for a, b in zip(term, found, strict=True) if a is not b)
    found[diagonal] = found[diagonal] * ratio
    return found


def _stacked(form: type[LocalOperator], factors: Sequence[Local]) -> LocalOperator:
    if form is AlongAxes:
        return AlongAxes(factors[0].shape, [factor.words for factor in factors])
    values = [factor.words[0][0].values for factor in factors]
    if (needed := 32.0 * len(values) * values[0].size) > 2**26:
        require_memory(needed, free_host_bytes(), "A term's matrices", "Use fewer grid points.")
    return Diagonal(np.array(values).real) if form is Diagonal else Matrix(np.array(values))


def probe_means(operator: Operator, seeds: Mapping[str, int]) -> tuple[np.ndarray, float]:
    """The operator's mean in each probe, and the sum of its terms' sizes. Equal `seeds` give equal probes."""

    def density(name: str, size: int) -> np.ndarray:
        return np.abs(probes(size, seeds[name])) ** 2

    parts = [
        np.zeros(PROBES),
        *(density(name, len(table)) @ table for name, table in operator.one_body.items()),
    ]
    for names, pair in operator.pairs.items():
        left, right = map(density, names, pair.shape)
        parts.append(((left @ np.asarray(pair)) * right).sum(axis=1))
    for term in operator.products:
        parts += list(np.prod([f.means(probes(f.size, seeds[i])) for i, f in term.factors.items()], axis=0))
    return np.sum(parts, axis=0), float(np.abs(parts).sum(axis=0).max())
