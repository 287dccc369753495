"""Change which program a batch gets, to test or measure one part of it alone."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from asm_jax._arrays import for_a_cpu
from asm_jax._batching import dispatch, schedule


@contextlib.contextmanager
def _patched(module: Any, **replacements: Any) -> Iterator[None]:
    """No program that was traced outside the block is used inside it, or the reverse."""
    jax.clear_caches()
    with mock.patch.multiple(module, **replacements):
        yield
    jax.clear_caches()


def accelerators_program() -> contextlib.AbstractContextManager[None]:
    """A CPU then runs the program that a GPU would."""
    return _patched(
        dispatch,
        Machine=lambda _, devices: schedule.Machine(False, devices),
        for_a_cpu=lambda _: for_a_cpu(False),
    )


def own_program() -> contextlib.AbstractContextManager[None]:
    """Each platform runs its own program, even within `accelerators_program`."""
    return _patched(dispatch, Machine=schedule.Machine, for_a_cpu=for_a_cpu)


def no_second_stage() -> contextlib.AbstractContextManager[None]:
    """A first stage that fails then keeps its status, so a success is its own."""
    return _patched(
        schedule,
        revisited=lambda fallback, batch, answers, failed, size: answers,
        one_then_other=lambda first, second, problem: first(problem).answer,
    )
