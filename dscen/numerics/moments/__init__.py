"""Monomials, their sums, and the orthonormal polynomials that they give."""

from dscen.numerics.moments.kernel import Kernel
from dscen.numerics.moments.monomials import n_monomials, vandermonde
from dscen.numerics.moments.tiles import moment_sums
from dscen.numerics.moments.whitening import Whitening

__all__ = ["Kernel", "Whitening", "moment_sums", "n_monomials", "vandermonde"]
