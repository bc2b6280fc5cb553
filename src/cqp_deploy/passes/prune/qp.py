"""The paper's quadratic program, as written, solved by CVXPY and OSQP. It is a baseline."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.support.errors import CheckError
from cqp_deploy.support.record import Record

PAPER_TAU = 0.3
_PROTECTED_FLOOR = 0.85


class QpOutcome(Record):
    """`overshoot` is the sparsity after rounding at 0.5, less the sparsity that was asked for."""

    mask: list[float]
    protected: int
    fractional: int
    overshoot: float


def solve_qp(
    magnitude: Tensor, criticality: Tensor, removed: int, tau: float, penalty: float | None
) -> QpOutcome:
    """Minimise Σ ‖w‖² m² + λ Σ c (1 − m), with m in 0..1, Σ (1 − m) ≥ removed, m ≥ 0.85 if c > τ."""
    import cvxpy

    size, protected = len(magnitude), (criticality > tau).numpy()
    mask = cvxpy.Variable(size)
    cost = cvxpy.sum_squares(cvxpy.multiply(magnitude.double().numpy(), mask))
    cost += (penalty or 0.0) * (criticality.double().numpy() @ (1 - mask))
    bounds = [mask >= _PROTECTED_FLOOR * protected, mask <= 1, cvxpy.sum(1 - mask) >= removed]
    problem = cvxpy.Problem(cvxpy.Minimize(cost), bounds)
    with suppress(cvxpy.SolverError):
        problem.solve(solver=cvxpy.OSQP, eps_abs=1e-7, eps_rel=1e-7, max_iter=100_000)
    status = problem.status or "an error"
    if "infeasible" in status:
        raise CheckError(
            f"The QP is infeasible: tau = {tau} protects {protected.sum()} of {size} inputs, "
            f"and {removed} are to go.",
            "Raise --tau or lower --sparsity.",
        )
    if mask.value is None or status == "user_limit":
        raise CheckError(f"OSQP stopped with '{status}'.", "Use a smaller --lambda.")
    values = np.clip(mask.value, 0, 1).round(6)
    return QpOutcome(
        mask=values.tolist(),
        protected=int(protected.sum()),
        fractional=int(((values > 0.01) & (values < 0.99)).sum()),
        overshoot=(int((values <= 0.5).sum()) - removed) / size,
    )


def rounded(outcome: QpOutcome) -> Tensor:
    keep = torch.tensor(outcome.mask) > 0.5
    if not keep.any():
        raise CheckError(
            "The QP's mask rounds to no inputs at all.", "Lower --tau, or raise --lambda."
        )
    return keep
