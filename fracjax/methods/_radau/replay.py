"""A solve's mesh in four bytes a step, and taking those steps again with no search.

A word holds the leading bits of a step's length, or of an advance in a jump's continuation. Its
last five say whether Newton started from a level guess, and how many turns it took. So there is
room for every step that `max_steps` allows. A step among switches, events or lags needs ten times
as much, which would take longer to clear than most gradients do; those are searched for again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.methods._radau import control, march, switching
from fracjax.methods._radau.control import Controller, select
from fracjax.methods._radau.linear import linearise
from fracjax.methods._radau.march import Position, Task
from fracjax.methods._radau.polynomial import last_slope
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.stages import repeat_root
from fracjax.methods._radau.step import (
    Equation,
    SolvedStep,
    State,
    complete,
    initial_state,
    on_branch,
    on_piece,
    stage_equations,
)
from fracjax.methods._radau.timeline import entry
from fracjax.methods._radau.trial import Guess

_TURNS, _LEVEL = np.uint32(15), np.uint32(16)
_MOST_WORDS = 2**19


class Mesh(NamedTuple):
    words: Array
    used: Array

    @classmethod
    def empty(cls, equation: Equation, rules: Rules) -> "Mesh | None":
        """None if the steps cannot be recorded."""
        room, f = march.most_attempts(rules, True), equation.f
        if f.switches or f.hides_jumps or equation.has_moments or room > _MOST_WORDS:
            return None
        return cls(jnp.zeros(room, jnp.uint32), jnp.int32(0))

    def after(self, before: Position, moved: Position) -> "Mesh":
        """With an attempt from a `rounded` position, unless that was refused."""
        old, new = before.tracking, moved.tracking
        controller, turns = old.controller, (new.iterations - old.iterations).astype(jnp.uint32)
        word = _encoded(jnp.where(controller.jumping, controller.advance, controller.length))
        word |= turns | jnp.where(jnp.all(old.guess.slope == 0), _LEVEL, np.uint32(0))
        counts = (new.accepted > old.accepted) | (new.controller.share > controller.share)
        return Mesh(march.store(self.words, word, self.used), self.used + counts)


def _bits(dtype: np.dtype) -> tuple[np.dtype, np.ndarray]:
    """The whole numbers of a float's width, and how much wider than a word they are."""
    whole = np.dtype(f"u{dtype.itemsize}")
    return whole, np.asarray(8 * dtype.itemsize - 32, whole)


def _encoded(x: Array) -> Array:
    whole, spare = _bits(x.dtype)
    return (lax.bitcast_convert_type(x, whole) >> spare).astype(jnp.uint32) & ~(_TURNS | _LEVEL)


def _decoded(word: Array, dtype: np.dtype) -> Array:
    whole, spare = _bits(dtype)
    return lax.bitcast_convert_type((word & ~(_TURNS | _LEVEL)).astype(whole) << spare, dtype)


def rounded(position: Position) -> Position:
    """With a next step that a word holds exactly."""
    controller = position.tracking.controller
    length, advance = (
        _decoded(_encoded(x), x.dtype) for x in (controller.length, controller.advance)
    )
    controller = controller._replace(length=length, advance=advance)
    return position._replace(tracking=position.tracking._replace(controller=controller))


class Replay(NamedTuple):
    """A `Position` on a recorded mesh."""

    state: State
    controller: Controller
    guess: Guess
    output: Array
    accepted: Array
    #: The index of the next word.
    word: Array
    agenda: None = None

    @classmethod
    def start(cls, task: Task, rules: Rules) -> "Replay":
        equation, zero = task.equation, jnp.int32(0)
        controller = control.open_segment(equation, zero, task.ts[0], rules.settings.rtol)
        guess = Guess(equation.y0, jnp.zeros_like(equation.y0))
        return cls(initial_state(equation, rules.cuts), controller, guess, task.skipped, zero, zero)

    def advance(self, task: Task, mesh: Mesh, rules: Rules) -> tuple["Replay", SolvedStep]:
        state, equation, rtol = self.state, task.equation, rules.settings.rtol
        word = entry(mesh.words, self.word)
        size = _decoded(word, state.y.dtype)
        controller = self.controller._replace(length=size, advance=size)
        step, closes = control.propose(on_branch(equation, state, None), controller, task.max_step)
        held = on_branch(on_piece(equation, step.segment), state, None)
        assembled = stage_equations(held, state, step, controller.next_share)

        equations, slope = assembled[0], jnp.where(word & _LEVEL > 0, 0, self.guess.slope)
        first = Guess(self.guess.anchor, slope).at_stages(step)
        middle = len(first) // 2
        rate = equations.near_stage(middle, first)
        linearisation = linearise(rate, first[middle], equations.gains, rules.bandwidth)
        stages = repeat_root(equations, first, linearisation, (word & _TURNS).astype(jnp.int32))
        solved = SolvedStep(step, None, stages, switching.cut_for(None, closes, rules), None)
        after = complete(held, state, solved, assembled, None, rtol)[0]

        kept = controller.next_share == 1
        output = march.outputs_passed(task, state, self.output, solved, closes, kept)
        onwards = controller._replace(start=step.start + step.length, share=controller.next_share)
        opened = control.open_segment(equation, step.segment + 1, size, rtol)
        guess = Guess(after.y, last_slope(stages.values, step.length))
        state = after if equation.jump() is None else select(kept, after, state)
        counts = self.accepted + kept, self.word + 1
        return Replay(state, select(closes, opened, onwards), guess, output, *counts), solved
