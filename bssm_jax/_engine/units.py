"""Units for variables of very different stiffness, found from the probes.

A stiff variable sets the length of every step, so the steps in a soft one can vanish in
rounding far from its best value. A run that stops in such a valley goes on in z = x / sizes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bssm_jax._base.numerics import rough_log2

_INTERVAL = 128  # iterations between routine checks
_MOST_CHANGES = 8
_MOST_BITS = 8  # of one change


class Units(NamedTuple):
    sizes: Array  # powers of 2, so that x, its bounds and z convert without rounding
    changes: Array
    routine: Array  # whether the probes under way only check the units of a long run

    @classmethod
    def plain(cls, x: Array) -> "Units":
        return cls(jnp.ones_like(x), jnp.int32(0), jnp.array(False))

    @property
    def changed(self) -> Array:
        """Whether the problem has shown itself to be ill-conditioned."""
        return self.changes > 0

    def after(self, nit: Array, goes_on: Array) -> "Units":
        return self._replace(routine=goes_on & (nit % _INTERVAL == 0))

    def review(self, response: Array) -> tuple[Array, Array]:
        """Whether to change the units, and by what factors, given `Probe.response`.

        The root of a variable's stiffness is the right factor if it does not interact with the
        others. If it does, the root goes half way.
        """
        seen = response > 0
        bits = rough_log2(response)
        bits = jnp.where(seen, bits - jnp.mean(bits, where=seen), 0)
        stiff = jnp.max(bits) > jnp.where(self.changed, 1.6, 4.6)
        # The terms of a response can cancel by chance, and more variables give more chances.
        soft = jnp.exp2(jnp.max(bits) - jnp.min(bits)) > 100 * bits.size
        shift = jnp.clip(_MOST_BITS - jnp.round(bits / 2), 0, 2 * _MOST_BITS).astype(jnp.int32)
        factors = (1 << shift).astype(response.dtype) * 2.0**-_MOST_BITS
        return (stiff | soft) & (self.changes < _MOST_CHANGES), factors

    def times(self, factors: Array) -> "Units":
        return self._replace(sizes=self.sizes * factors, changes=self.changes + 1)
