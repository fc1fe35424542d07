"""Monomials, their sums, and the orthonormal polynomials that they give."""

from dscen.numerics.moments.kernel import Kernel
from dscen.numerics.moments.monomials import n_monomials, vandermonde
from dscen.numerics.moments.tiles import MomentSums
from dscen.numerics.moments.whitening import Whitening

__all__ = ["Kernel", "MomentSums", "Whitening", "n_monomials", "vandermonde"]
