"""A sparse polynomial at pick-freeze points, and its terms' products with its residuals."""

from fastkrig.core.compiler.jit import Array, Indices, jit
from fastkrig.core.simd.lanes import WIDTH, load, splat, store


@jit
def raw_functions(values: Array, ranks: Array, out: Array) -> None:
    """Write 1, an input's value, its square, and Chebyshev polynomials of its rank in (-1, 1).

    `values` and `ranks` have a padded row for each input. `out` has a matrix for each.
    """
    for column in range(len(values)):
        for start in range(0, values.shape[1], WIDTH):
            value = load(values, (column, start))
            rank = load(ranks, (column, start))
            previous = splat(1.0)
            current = rank
            store(out, (column, 0, start), previous)
            store(out, (column, 1, start), value)
            store(out, (column, 2, start), value * value)
            for row in range(3, out.shape[1]):
                store(out, (column, row, start), current)
                following = rank * current * 2.0 - previous
                previous = current
                current = following


@jit
def subtract_terms(
    functions: Array,
    sides: Indices,
    terms: Indices,
    coefficients: Array,
    weights: Array,
    outputs: Array,
    sums: Array,
    values: Array,
) -> None:
    """Turn `outputs[member, output]` into residuals, and add up their weighted products with terms.

    `functions[f, side]` is a function of one input at the parents A or B, and `sides[member, f]`
    says which parent a member of the family takes it from. A term is the product of the functions
    in its row, which -1 ends. `sums[output, term]` and `values[term]` each hold a group of lanes.
    """
    for start in range(0, outputs.shape[2], WIDTH):
        for member in range(len(sides)):
            for term in range(len(terms)):
                value = splat(1.0)
                for place in range(terms.shape[1]):
                    function = terms[term, place]
                    if function < 0:
                        break
                    value *= load(functions, (function, sides[member, function], start))
                store(values, (term, 0), value)
            weight = load(weights, (member, start))
            for output in range(outputs.shape[1]):
                residual = load(outputs, (member, output, start))
                for term in range(len(terms)):
                    residual -= load(values, (term, 0)) * coefficients[output, term]
                store(outputs, (member, output, start), residual)
                residual *= weight
                for term in range(len(terms)):
                    product = load(values, (term, 0)) * residual
                    store(sums, (output, term, 0), load(sums, (output, term, 0)) + product)
