"""Kernels made of others."""

import itertools
import math
from typing import Any, ClassVar

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.errors import InputError
from fastkrig.inputs.checks import is_number
from fastkrig.kernels.base import Fixer, Kernel, OnColumns
from fastkrig.kernels.families import Matern52
from fastkrig.kernels.families.constant import Constant
from fastkrig.kernels.lowering import ONE, UNIT, Builder, Lowered, Terms, Value, merged, weighted
from fastkrig.kernels.parameters import Entry, Estimate, check_entry, check_parameter, shown
from fastkrig.kernels.stationary import Stationary

# In units of the weight that makes a part as large as the others.
WEIGHT_LIMITS = (1e-10, 1e10)
ANOVA_LIMITS = (1e-8, 1e5)
# Equal starts would keep two alike parts of a sum equal, so each starts this much shorter.
STAGGER = 0.25
MOST_TERMS = 1024


class _Combination(Kernel, is_abstract=True):
    _sign: ClassVar[str]

    def __init__(self, *parts: Kernel | float) -> None:
        flat: list[Kernel] = []
        for part in parts:
            if not (isinstance(part, Kernel) or (is_number(part) and part > 0)):
                raise InputError(
                    f"A kernel cannot be combined with {part!r}. Use a kernel or a positive number."
                )
            part = part if isinstance(part, Kernel) else Constant(part)
            flat += part.parts if isinstance(part, type(self)) else [part]
        if len(flat) < 2:
            raise InputError(f"{type(self).__name__} has {len(flat)} parts. Give at least two.")
        self._freeze(parts=tuple(flat))

    @property
    def parts(self) -> tuple[Kernel, ...]:
        """The kernels that are combined, in order."""
        return self._arguments["parts"]

    @property
    def variance(self) -> Any:
        """The sum or product of the parts' variances, or "estimate" while one is free."""
        variances = [part.variance for part in self.parts]
        if not all(isinstance(variance, float) for variance in variances):
            return "estimate"
        return sum(variances) if self._sign == "+" else math.prod(variances)

    def _atoms(self) -> list[Kernel]:
        return [atom for part in self.parts for atom in part._atoms()]

    def _joined(self, texts: list[str]) -> str:
        pairs = zip(self.parts, texts, strict=True)
        return f" {self._sign} ".join(
            f"({text})" if isinstance(part, Sum) else text for part, text in pairs
        )

    def _title(self) -> str:
        return self._joined([part._title().split(",")[0] for part in self.parts])

    def __repr__(self) -> str:
        return self._joined([repr(part) for part in self.parts])


class Sum(_Combination):
    """What ``a + b`` gives. Each part keeps a variance of its own.

    Parameters
    ----------
    *parts : Kernel or float

    Examples
    --------
    >>> fk.Sum(fk.Matern52(), fk.Linear()) == fk.Matern52() + fk.Linear()
    True
    """

    _sign = "+"

    @property
    def _variance(self) -> Entry:
        """The first part's, if all are free to scale together, so that it has a closed form."""
        variances = [part._variance for part in self.parts]
        is_scale_free = all(isinstance(v, Estimate) and v.bounds is None for v in variances)
        return variances[0] if is_scale_free else 1.0

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        is_relative = isinstance(self._variance, Estimate)
        unit = builder.unit or 1.0
        terms: Terms = []
        seen: list[Any] = []
        fixers = []
        weights = []
        for place, part in enumerate(self.parts):
            first_free = len(builder.free)
            dims = getattr(part, "dims", None)
            inner = builder.within(f"k{place}.", STAGGER ** seen.count(dims))
            part_terms, fix = part._lower(inner)
            if len(builder.free) > first_free:
                seen.append(dims)
            level = Lowered(builder, part_terms).at()[1]
            entry = part._variance
            if is_relative and place == 0:
                weight = ONE
                unit = level
            else:
                if is_relative and (builder.unit is None or entry != Estimate()):
                    entry = Estimate(start=part._variance_or_start / self._variance_or_start)
                name = "variance/k0.variance" if is_relative else "variance"
                weight = inner.parameter(entry, name, "weight", unit / level, WEIGHT_LIMITS)
            terms += weighted(part_terms, weight)
            fixers.append(fix)
            weights.append(weight)

        def fix_all(theta: Array, variance: float) -> Kernel:
            return Sum(
                *(f(theta, variance * w.at(theta)) for f, w in zip(fixers, weights, strict=True))
            )

        return terms, fix_all


class Product(_Combination):
    """What ``a * b`` gives. The data fix only the product of the variances, so one is estimated.

    Parameters
    ----------
    *parts : Kernel or float

    Examples
    --------
    >>> (fk.Periodic(dims=0) * fk.Matern52(dims=1)).parts
    (Periodic(dims=[0]), Matern52(dims=[1]))
    """

    _sign = "*"

    @property
    def _lead(self) -> int:
        """The part that carries the variance: the first that is bounded, or else that is free."""
        variances = [part._variance for part in self.parts]
        ranks = [(isinstance(v, Estimate), bool(getattr(v, "bounds", None))) for v in variances]
        return ranks.index(max(ranks))

    @property
    def _variance(self) -> Entry:
        return self.parts[self._lead]._variance

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        lead = self._lead
        lowered = [p._lower(builder.within(f"k{i}.")) for i, p in enumerate(self.parts)]
        variances = [1.0 if i == lead else p._variance_or_start for i, p in enumerate(self.parts)]
        if (count := math.prod(len(terms) for terms, _ in lowered)) > MOST_TERMS:
            raise InputError(
                f"This product of sums has {count:,} terms. Use fk.Anova for a product of 1 + w·k."
            )
        choices = itertools.product(*(terms for terms, _ in lowered))
        terms = [merged([leaf for term in choice for leaf in term]) for choice in choices]

        def fix(theta: Array, variance: float) -> Kernel:
            return Product(
                *(
                    f(theta, variance if i == lead else variances[i])
                    for i, (_, f) in enumerate(lowered)
                )
            )

        return weighted(terms, Value(math.prod(variances))), fix


class Anova(OnColumns):
    """The product over the inputs of 1 + wᵢ·kᵢ, at a cost linear in their number.

    It holds main effects and interactions of every order. Small weights favour the low orders,
    which suits many inputs and few runs.

    Parameters
    ----------
    base : stationary kernel, optional
        kᵢ is its profile in input i. Its `dims` choose the inputs, and its variance counts as one
        unless it is fixed. The default is ``Matern52()``.
    weights : float, sequence, "estimate" or Estimate
        wᵢ: one for all inputs or one for each. Each input gets its own estimate.
    variance : float, "estimate" or Estimate
        The factor in front of the product.

    References
    ----------
    Durrande, Ginsbourger, Roustant and Carraro (2013), ANOVA kernels and RKHS of zero mean
    functions for model-based sensitivity analysis.

    Examples
    --------
    >>> fk.Anova(fk.Matern32(1.0), [1.0, 0.5], 1.0)([[0.0, 0.0]])
    array([[3.]])
    """

    def __init__(
        self, base: Kernel | None = None, weights: Any = "estimate", variance: Any = "estimate"
    ) -> None:
        if not isinstance(base := Matern52() if base is None else base, Stationary):
            raise InputError(f"base is {base!r}. Use one stationary kernel, such as fk.Matern32().")
        if base.form == "lonlat":
            raise InputError(
                'Anova takes one input at a time, and form="lonlat" needs two. Multiply the '
                "kernel by an Anova of the other inputs."
            )
        self._freeze(
            base=base,
            weights=check_parameter("weights", weights),
            variance=check_entry("variance", variance),
        )

    @property
    def base(self) -> Stationary:
        """The kernel of each input."""
        return self._arguments["base"]

    @property
    def weights(self) -> Any:
        """The weights. When fitted, an array."""
        return shown(self._arguments["weights"])

    @property
    def dims(self) -> tuple[int, ...] | None:
        """The columns that the kernel reads, or None for all."""
        return self.base.dims

    def _title(self) -> str:
        return f"Anova of {type(self.base).__name__}"

    def _by_input(self, d: int) -> dict[str, list[Any]]:
        return self.base._by_input(d) | self._per_input("weights", d)

    def _lower(self, builder: Builder) -> tuple[Terms, Fixer]:
        (leaves,), fix_base = self.base._lower(builder)
        if self.base.form == "radial" and leaves[0].columns:  # each factor needs the one shape
            (leaf,) = leaves
            shape = leaves[0].columns[0][2]
            leaves = [leaf._replace(columns=[(*row[:2], shape) for row in leaf.columns])]
        size = self.base._variance_or_start
        by_column = {t[0]: leaf._replace(columns=[t]) for leaf in leaves for t in leaf.columns}
        columns = self._columns(len(builder.names))
        factors = []
        weights = []
        for column, entry in zip(columns, self._entries("weights", len(columns)), strict=True):
            if isinstance(entry, Estimate) and not builder.ranges[column]:
                entry = entry.start or ANOVA_LIMITS[0]
            name = f"weights[{builder.names[column]}]"
            unit = 1 / (size * np.sqrt(len(columns)))
            weights.append(builder.parameter(entry, name, "weight", unit, ANOVA_LIMITS))
            leaf = by_column.get(builder.columns[column], UNIT)
            factors.append(leaf._replace(weight=weights[-1].times(size), offset=ONE))

        def fix(theta: Array, variance: float) -> Kernel:
            return Anova(fix_base(theta, size), [weight.at(theta) for weight in weights], variance)

        return [factors], fix


def with_each_atom(kernel: Kernel, change: Any) -> Kernel:
    """Return a kernel in which a function has replaced each one that it adds or multiplies."""
    parts = getattr(kernel, "parts", None)
    return (
        type(kernel)(*(with_each_atom(part, change) for part in parts)) if parts else change(kernel)
    )
