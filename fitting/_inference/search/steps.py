"""The steps that optax proposes to a batch of searches.

L-BFGS runs in a trust region, in coordinates whitened by Fisher's information. Its first step is
therefore Gauss-Newton's, and its memory has only to learn what that leaves out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting._inference.search.batches import in_blocks
from fracjax.runtime import quick_jit

#: How many pairs of a step and its change of gradient L-BFGS remembers.
MEMORY = 12
#: The trust region's first radius, in x.
FIRST_RADIUS = 1.0
_LEAST_DAMPING = 1e-8
# Vectors are padded to a multiple of this, so that most studies share the updates' programs.
_WIDTH = 8


# The programs import optax themselves, which spares that to a run that finds them compiled.
@quick_jit()
def _adam(block: tuple[Array, ...], count: Array) -> Array:
    import optax

    def member(gradient: Array, moments: Array, steps: Array) -> Array:
        state = optax.ScaleByAdamState(steps[0].astype(jnp.int32), *moments)
        direction, moved = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-30).update(gradient, state)
        return jnp.stack([direction, moved.mu, moved.nu])  # type: ignore[attr-defined]

    return jax.vmap(member)(*block)


@quick_jit()
def _lbfgs(block: tuple[Array, ...], count: Array) -> Array:
    import optax

    lbfgs = optax.scale_by_lbfgs(MEMORY + 1, scale_init_precond=False)

    def member(gradient: Array, moves: Array, changes: Array) -> Array:
        # The first update fills the last slot with zeros, and reads the others oldest first.
        moves, changes = (jnp.pad(rows, ((0, 1), (0, 0))) for rows in (moves, changes))
        bends = jnp.sum(moves * changes, axis=1)
        state = lbfgs.init(gradient)._replace(  # type: ignore[union-attr]
            diff_params_memory=moves,
            diff_updates_memory=changes,
            weights_memory=jnp.where(bends > 0, 1 / bends, 0.0),
        )
        return lbfgs.update(gradient, state, gradient)[0]  # type: ignore[return-value]

    return jax.vmap(member)(*block)


def _padded_call(program: Callable[..., Any], *batch: np.ndarray) -> np.ndarray:
    width = batch[0].shape[-1]
    wide = tuple(np.zeros((*rows.shape[:-1], -(-width // _WIDTH) * _WIDTH)) for rows in batch)
    for into, rows in zip(wide, batch, strict=True):
        into[..., :width] = rows
    return in_blocks(program, wide)[..., :width]


def adam_step(gradient: np.ndarray, moments: np.ndarray, steps: np.ndarray) -> tuple[Any, Any]:
    """Each member's direction and its new moments, after it has taken so many steps."""
    found = _padded_call(_adam, gradient, moments, steps[:, None])
    return -found[:, 0], found[:, 1:]


def compile_steps(width: int) -> None:
    """Have both programs ready for a search over this many parameters."""
    gradient, memory = np.zeros((1, width)), np.zeros((1, MEMORY, width))
    adam_step(gradient, memory[:, :2], np.zeros(1))
    _padded_call(_lbfgs, gradient, memory, memory)


class Models(NamedTuple):
    """Each member's quadratic model of its objective.

    Attributes:
        free: Which parameters may move.
        walls: −1 or 1 for a parameter on its lower or upper bound, else 0.
        moves: The remembered steps, oldest first; zeros for none.
        changes: What each did to the gradient.
        stiffness: Curvature added to each parameter, to keep it from overshooting a corner.
    """

    matrix: np.ndarray
    gradient: np.ndarray
    free: np.ndarray
    walls: np.ndarray
    radius: np.ndarray
    moves: np.ndarray
    changes: np.ndarray
    stiffness: np.ndarray


class Proposals(NamedTuple):
    """A step that points into the bounds, and the gain that it promises.

    The `plain` ones are without the memory, and in a trust region of the first radius.
    """

    step: np.ndarray
    gain: np.ndarray
    plain_length: np.ndarray
    plain_gain: np.ndarray


def propose(models: Models) -> Proposals:
    free = models.free & ~((models.walls != 0) & (models.walls * models.gradient <= 0))
    found = _free_step(models, free)
    while (rows := np.flatnonzero((blocked := models.walls * found.step > 0).any(axis=1))).size:
        free &= ~blocked
        again = _free_step(Models(*(field[rows] for field in models)), free[rows])
        for field, new in zip(found, again, strict=True):
            field[rows] = new
    return found


def _free_step(models: Models, free: np.ndarray) -> Proposals:
    identity = np.eye(free.shape[1])
    matrix = (models.matrix + models.stiffness[..., None] * identity) * free[..., None]
    matrix = matrix * free[:, None]
    largest = matrix.max(axis=(1, 2))[:, None]
    curvatures, axes = np.linalg.eigh(matrix + (largest * ~free)[..., None] * identity)
    curvatures = np.maximum(curvatures, 1e-15 * largest)
    gradient = ((models.gradient * free)[:, None] @ axes)[:, 0]
    damping = _damping(curvatures, gradient, np.full(len(free), FIRST_RADIUS))
    plain, plain_gain = _shortened(-gradient / (curvatures + damping), gradient, damping, 1.0)
    damping = _damping(curvatures, gradient, models.radius)
    stretch = np.sqrt(curvatures + damping)
    direction = gradient / stretch
    if models.moves.any():
        moves = (models.moves * free[:, None]) @ axes
        changes = (
            (models.changes + models.stiffness[:, None] * models.moves) * free[:, None]
        ) @ axes
        changes = (changes + damping[..., None] * moves) / stretch[:, None]
        moves = moves * stretch[:, None]
        sizes = np.linalg.norm(moves, axis=2) * np.linalg.norm(changes, axis=2)
        usable = np.sum(moves * changes, axis=2) > 1e-3 * sizes
        usable &= ~(models.moves * (models.free & ~free)[:, None]).any(axis=2)
        if (rows := np.flatnonzero(usable.any(axis=1))).size:
            pairs = (part[rows] * usable[rows, :, None] for part in (moves, changes))
            direction[rows] = _padded_call(_lbfgs, direction[rows], *pairs)
    step, gain = _shortened(-direction / stretch, gradient, damping, models.radius)
    step, plain = ((axes @ part[..., None])[..., 0] * free for part in (step, plain))
    return Proposals(step, gain, np.abs(plain).max(axis=1), plain_gain)


def _shortened(
    step: np.ndarray, gradient: np.ndarray, damping: np.ndarray, radius: Any
) -> tuple[np.ndarray, np.ndarray]:
    length, slope = np.linalg.norm(step, axis=1), -np.sum(gradient * step, axis=1)
    share = np.minimum(1.0, 1.2 * radius / np.maximum(length, 1e-300))
    bend = np.maximum(slope - damping[:, 0] * length**2, 0.0)
    return share[:, None] * step, share * slope - share**2 * bend / 2


def _damping(curvatures: np.ndarray, gradient: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """What to add to the curvatures to bring the step within the radius (Moré and Sorensen)."""
    damping = np.full((len(radius), 1), _LEAST_DAMPING)
    for _ in range(30):
        step = gradient / (curvatures + damping)
        length = np.linalg.norm(step, axis=1)
        if not (long := length > 1.1 * radius).any():
            break
        bend = np.sum((step[long] / length[long, None]) ** 2 / (curvatures + damping)[long], axis=1)
        damping[long, 0] += (length[long] / radius[long] - 1) / bend
    return damping
