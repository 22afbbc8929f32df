"""JAX's settings are local to a thread, so work that moves to another must take them along."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax

Settings = dict[str, object]

# These are all of JAX's settings that can be changed by a context manager such as `enable_x64`.
_SWITCHES = {name: item for name, item in vars(jax).items() if type(item) is type(jax.enable_x64)}


def current_settings() -> Settings:
    settings = {name: switch.value for name, switch in _SWITCHES.items()}
    return settings | {"disable_jit": jax.config.values["jax_disable_jit"]}


@contextlib.contextmanager
def using_settings(settings: Settings) -> Iterator[None]:
    """A context in which this thread has the settings that `current_settings` gave in another."""
    own = current_settings()
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if own.get(name, value) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield
