"""The Radau IIA tableau, in the forms that a step needs."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import DTypeLike


class Tableau(NamedTuple):
    """Constants of the rule with s stages and matrix A, which has (s − 1)/2 complex pairs."""

    nodes: np.ndarray
    weights: np.ndarray
    #: The real eigenvalue of A, then one of each pair.
    eigenvalues: np.ndarray
    #: g(A) X = Re(from_eigen @ (g(eigenvalues) * (to_eigen @ X))) for real X.
    to_eigen: np.ndarray
    from_eigen: np.ndarray
    #: (I − zA)⁻¹ = Σ φ_k(z) M_k with real M_k and φ_k = m_k/(1 − z p_k) + m̄_k/(1 − z p̄_k).
    poles: np.ndarray
    mixers: np.ndarray
    #: Column k is M_k A 1; row k of `to_modes` is the last row of M_k A.
    from_modes: np.ndarray
    to_modes: np.ndarray
    #: Legendre coefficients from the values at 0 and at the nodes; and from the nodes alone.
    state_coefficients: np.ndarray
    rate_coefficients: np.ndarray


def stage_count(dtype: DTypeLike) -> int:
    """The eigenvectors of A lose a digit every two stages, which 32-bit cannot spare."""
    return 7 if np.dtype(dtype).itemsize == 8 else 3


@functools.cache
def radau_tableau(dtype: DTypeLike) -> Tableau:
    stages = stage_count(dtype)
    polynomial = legendre.Legendre.basis(stages) - legendre.Legendre.basis(stages - 1)
    x = np.sort(polynomial.roots().real)
    x = np.r_[(x - polynomial(x) / polynomial.deriv()(x))[:-1], 1.0]
    rate_coefficients = np.linalg.inv(legendre.legvander(x, stages - 1))
    matrix = legendre.legvander(x, stages) @ legendre.legint(rate_coefficients, lbnd=-1) / 2

    values, vectors = np.linalg.eig(matrix)
    kept = np.argsort(values.imag)[stages // 2 :]
    to_eigen = np.linalg.inv(vectors)[kept]
    projectors = np.einsum("ij,jk->jik", vectors[:, kept], to_eigen)
    parts = np.concatenate([projectors.real, projectors[1:].imag])
    pairs = stages // 2
    tableau = Tableau(
        nodes=(x + 1) / 2,
        weights=matrix[-1],
        eigenvalues=values[kept],
        to_eigen=to_eigen,
        from_eigen=vectors[:, kept] * np.r_[1, [2] * pairs],
        poles=np.r_[values[kept], values[kept][1:]],
        mixers=np.r_[0.5, [1] * pairs, [1j] * pairs],
        from_modes=(parts @ matrix).sum(-1).T,
        to_modes=(parts @ matrix)[:, -1],
        state_coefficients=np.linalg.inv(legendre.legvander(np.r_[-1, x], stages)),
        rate_coefficients=rate_coefficients,
    )
    as_complex = np.result_type(dtype, np.complex64)
    return Tableau(*(x.astype(as_complex if np.iscomplexobj(x) else dtype) for x in tableau))
