"""What the covariances of both estimators share: the shocks' derivatives, and the sandwich."""

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Projection
from blpmle.core.search.objective import Point

# In a matrix with a unit diagonal, an eigenvalue under this cannot be told from zero.
SMALLEST_EIGENVALUE = 1e-13


def residual_derivatives(projection: Projection, sample: int, point: Point) -> Tensor:
    """Give the derivatives of (ξ, u) in θ and in the coefficients on the regressors' bases.

    Args:
        projection: the bases.
        sample: the sample's position in the batch.
        point: where the derivatives are taken.

    Returns:
        The derivatives, with shape (2, N, K + P), where X and W have P columns.
    """
    by_coefficients = projection.joint_basis[sample] * -projection.equation_masks.T[:, None]
    return torch.cat([point.implied.derivatives, by_coefficients], 2)


def to_parameters(projection: Projection, sample: int, theta_size: int) -> Array:
    """Give the matrix that turns θ and the coefficients on the bases into (θ, β, γ)."""
    identity = torch.eye(theta_size, dtype=torch.float64)
    return torch.block_diag(identity, projection.to_coefficients(sample)).numpy()


def sandwich(bread: Array, meat: Array | None, transform: Array, held: np.ndarray | None) -> Array:
    """Compute the covariance A B⁻¹ M B⁻ᵀ A' of the parameters that are not held.

    Args:
        bread: B, the derivative of the estimating equations, with shape (P, P).
        meat: M, their variance. If it is None, the middle is the symmetric part of B⁻¹.
        transform: A, which turns the leading coordinates into the reported parameters.
        held: marks those of the leading coordinates that are treated as known.

    Returns:
        The covariance of the reported parameters. It is NaN for those that are held, and NaN
        throughout unless B is positive definite in the others.
    """
    estimated = np.ones(len(bread), bool)
    if held is not None:
        estimated[: len(held)] = ~held
    block = np.ix_(estimated, estimated)
    bread = bread[block]
    undefined = np.full((len(transform), len(transform)), np.nan)
    if not np.isfinite(bread).all() or not (np.diag(bread) > 0).all():
        return undefined

    # A unit diagonal makes the test of definiteness independent of the parameters' units.
    root_diagonal = np.sqrt(np.diag(bread))
    scale = np.outer(root_diagonal, root_diagonal)
    scaled = bread / scale
    if np.linalg.eigvalsh((scaled + scaled.T) / 2).min(initial=1.0) <= SMALLEST_EIGENVALUE:
        return undefined

    inverse = np.linalg.inv(scaled) / scale
    middle = inverse if meat is None else inverse @ meat[block] @ inverse.T
    middle = (middle + middle.T) / 2
    covariance = transform[:, estimated] @ middle @ transform[:, estimated].T
    known = ~estimated[: len(covariance)]
    covariance[known] = np.nan
    covariance[:, known] = np.nan
    return covariance
