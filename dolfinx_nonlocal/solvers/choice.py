"""Chooses how a solver applies a form."""

from ..forms.nonlocal_terms import NonlocalTerm
from ..forms.sums import Form
from .matrix_free import MatrixFree
from .operators import Assembled, WithProducts


def choose_operator(
    a: Form, matrix_free: bool | None, is_direct: bool, chosen_pc: str, last: Assembled
) -> Assembled:
    """The cheapest operator that the solver can use: the last one, if that is still so.

    Args:
        chosen_pc: The type of the preconditioner if the user has chosen one, which gets the matrix.
    """
    is_factored = is_direct or chosen_pc in ("lu", "cholesky")
    if matrix_free and is_factored:
        raise ValueError(
            "A direct solver needs the matrix. Leave out matrix_free=True, or its options."
        )
    terms = _fft_terms(a, matrix_free)
    if matrix_free is None and (is_factored or chosen_pc not in ("", "none")):
        # Only a factorisation is worth the FFT rule's matrix.
        terms = [term for term in terms if term.rule.is_meant_for_fft and not is_factored]
    if terms:
        is_same = isinstance(last, MatrixFree) and last.terms == terms
        return last if is_same else MatrixFree(a, terms)
    has_products = not is_direct and any(term.is_squared for term in a.terms)
    kind = WithProducts if has_products else Assembled
    return last if type(last) is kind else kind(a)


def _fft_terms(a: Form, matrix_free: bool | None) -> list[NonlocalTerm]:
    """The terms of a form that are to be applied by FFT."""
    if matrix_free not in (None, True, False):
        raise TypeError(f"matrix_free must be True, False or None, not {matrix_free!r}.")
    for term in a.nonlocal_terms:
        term.check()
    terms = [term for term in a.nonlocal_terms if term.rule.supports_fft]
    if matrix_free and not terms:
        raise ValueError(
            "matrix_free=True needs a term that is a convolution: one with outer='fft' or "
            "'lattice', a uniform coefficient, and no boundary 'cut' or 'local'."
        )
    if matrix_free is None:
        # Elsewhere the preconditioner is weak, so the FFT is only for what has no other way.
        is_plain = len(terms) == len(a.nonlocal_terms) and all(term.is_plain for term in terms)
        return [
            t
            for t in terms
            if t.rule.prefers_fft() and (is_plain or t.settings.is_zero or t.rule.is_meant_for_fft)
        ]
    return terms * matrix_free
