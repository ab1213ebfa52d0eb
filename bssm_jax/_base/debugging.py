"""JAX's debugging switches, which the solver's own work must not trip.

The solver's state holds infinite bounds and NaN padding, and its options are host numbers. None
of that is a fault.
"""

import contextlib
from collections.abc import Iterator

import jax

_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)


def checks_values() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value


def any_is_on() -> bool:
    """Whether a switch is on in this thread, either globally or by a `with` block."""
    for guard in _GUARDS:
        if guard.value not in (None, "allow"):
            return True
    return checks_values()


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield
