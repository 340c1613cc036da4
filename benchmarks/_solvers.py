"""fracjax and its peers, each as a call that returns one row per output time.

Libraries are imported on use: peers may be missing, and none should count in another's memory.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, interpolate

from benchmarks._measure import Call
from benchmarks._problems import SEQIR, Problem

# The peers' `atol` as a share of `rtol`. The states are of size 0.001 to 1.
ATOL_SHARE = 0.01


@functools.cache
def on_jax(rates: Callable[..., Any]) -> Callable[[Any, Any, Any], Any]:
    import jax.numpy as jnp

    return lambda t, y, parameters: jnp.asarray(rates(t, y, parameters, jnp))


def posed(problem: Problem, operator: Any = None) -> tuple[Any, ...]:
    """The positional arguments of `solve` and its batched kin."""
    import fracjax

    operator = fracjax.Caputo(problem.order) if operator is None else operator
    return on_jax(problem.rates), problem.y0, problem.ts, operator, problem.parameters


def ours(problem: Problem, rtol: float | None, operator: Any = None, **options: Any) -> Call:
    """A plain call of `solve`, with no outer `jit`."""
    from fracjax import solve

    arguments = posed(problem, operator)
    return lambda: np.asarray(solve(*arguments, rtol=rtol, dy0=problem.dy0, **options).ys)


def our_batch(problem: Problem, rtol: float | None) -> Call:
    from fracjax import solve_batch

    arguments = posed(problem)
    return lambda: np.asarray(solve_batch(*arguments, rtol=rtol).ys)


def loss(ys: Any) -> Any:
    """The scalar whose gradient is timed."""
    return (ys**2).sum()


def our_gradient(rtol: float) -> Call:
    """SEQIR's solution, and the reverse gradient of `loss` in the 12 rates and the order."""
    import jax

    import fracjax

    def objective(x: Any) -> tuple[Any, Any]:
        problem = SEQIR.but(parameters=tuple(x[:-1]), order=x[-1])
        ys = fracjax.solve(*posed(problem), rtol=rtol).ys
        return loss(ys), ys

    both = jax.jit(jax.value_and_grad(objective, has_aux=True))
    x = np.array([*SEQIR.parameters, SEQIR.order])

    def call() -> tuple[np.ndarray, np.ndarray]:
        (_, ys), gradient = both(x)
        return np.asarray(ys), np.asarray(gradient)

    return call


def solve_ivp(problem: Problem, rtol: float, method: str = "LSODA") -> Call:
    arguments = (problem.on_floats(), (0.0, problem.ts[-1]), problem.y0, method, problem.ts)
    return lambda: integrate.solve_ivp(*arguments, rtol=rtol, atol=ATOL_SHARE * rtol).y.T


def odeint(problem: Problem, rtol: float) -> Call:
    arguments = (problem.on_floats(), problem.y0, np.append(0.0, problem.ts))
    return lambda: integrate.odeint(*arguments, rtol=rtol, atol=ATOL_SHARE * rtol, tfirst=True)[1:]


@functools.cache
def _compiled_diffrax(rates: Callable[..., Any], solver: str, batched: bool) -> Callable[..., Any]:
    import diffrax
    import jax

    def solve(beta: Any, others: Any, y0: Any, ts: Any, rtol: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(on_jax(rates)),
            getattr(diffrax, solver)(),
            t0=0.0,
            t1=ts[-1],
            dt0=None,
            y0=y0,
            args=(beta, *others),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(rtol, ATOL_SHARE * rtol),
            throw=False,
        ).ys

    return jax.jit(jax.vmap(solve, (0, None, None, None, None)) if batched else solve)


def diffrax(problem: Problem, rtol: float, solver: str = "Tsit5") -> Call:
    """Under `jit`, and under `vmap` too if the first parameter is an array."""
    import jax

    first, *others = problem.parameters
    compiled = _compiled_diffrax(problem.rates, solver, np.ndim(first) > 0)
    arguments = jax.device_put((first, np.array(others), problem.y0, problem.ts, rtol))
    return lambda: np.asarray(compiled(*arguments))


def diffrax_of_beta(problem: Problem, rtol: float) -> Callable[[Any], Any]:
    """A batch's solutions as a function of the first parameter, with diffrax's default adjoint."""
    compiled = _compiled_diffrax(problem.rates, "Tsit5", True)
    others = np.array(problem.parameters[1:])
    return lambda betas: compiled(betas, others, problem.y0, problem.ts, rtol)


def _pycaputo_method(problem: Problem, steps: int, grading: float) -> Any:
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo

    f, jacobian = problem.on_floats(), problem.jacobian
    common: dict[str, Any] = {
        "ds": tuple(CaputoDerivative(float(order)) for order in problem.orders),
        "control": make_graded_controller(0.0, float(problem.ts[-1]), steps, r=grading),
        "source": lambda t, y: np.array(f(t, y)),
        "y0": (problem.y0, problem.slope) if problem.orders.max() > 1 else (problem.y0,),
    }
    if jacobian is None:
        return caputo.PECE(**common, corrector_iterations=2)
    return caputo.Trapezoidal(**common, source_jac=lambda t, y: jacobian(y, problem.parameters))


def pycaputo(problem: Problem, steps: int, grading: float) -> Call:
    """PECE with two corrections, or the implicit trapezoid rule if the problem is stiff.

    The mesh is t ∝ n^grading. A quintic spline in n carries the result to the output times.
    """
    from pycaputo.stepping import evolve

    method = _pycaputo_method(problem, steps, grading)

    def call() -> np.ndarray:
        events = list(evolve(method, dtinit=method.control.dtinit))
        places = np.array([event.t for event in events]) ** (1 / grading)
        ys = np.array([event.y for event in events])
        spline = interpolate.make_interp_spline(places, ys, 5, check_finite=False)
        return spline(problem.ts ** (1 / grading))

    return call


def _on_torch(problem: Problem, parameters: Any) -> Callable[[Any, Any], Any]:
    import torch

    def stacked(t: Any, y: Any) -> Any:
        return torch.stack(problem.rates(t[:, 0], y.unbind(-1), parameters, torch), -1)

    if problem.rates is not SEQIR.rates:
        return stacked
    # PyTorch pays by the operation, so SEQIR goes in as a matrix and one product.
    identity = torch.eye(6, dtype=torch.float64)
    constant = stacked(identity, 0 * identity)[:1]
    matrix = stacked(identity, identity) - constant
    infection = parameters[0] * (identity[1] - identity[0])
    return lambda t, y: torch.addmm(constant, y, matrix).addcmul(y[:, :1] * y[:, 1:2], infection)


def _fdeint(problem: Problem, steps: int, x: Any) -> Any:
    import torch
    from FDEint import FDEint

    ts, y0 = torch.tensor(np.append(0.0, problem.ts)), torch.tensor(problem.y0)
    f = _on_torch(problem, x[:-1].unbind())
    return FDEint(f, ts, y0, x[-1], h=problem.ts[-1] / steps, dtype=torch.float64)[0, 1:]


def fdeint(problem: Problem, steps: int, gradient: bool = False) -> Call:
    """FDEint on equal steps. With `gradient` it returns what `our_gradient` does."""
    import torch

    x = torch.tensor([*problem.parameters, problem.order], dtype=torch.float64)

    def forward() -> np.ndarray:
        with torch.inference_mode():
            return _fdeint(problem, steps, x).numpy()

    def both() -> tuple[np.ndarray, np.ndarray]:
        ys = _fdeint(problem, steps, x.requires_grad_())
        return ys.detach().numpy(), torch.autograd.grad(loss(ys), x)[0].numpy()

    return both if gradient else forward
