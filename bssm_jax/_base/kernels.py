"""Two identities that shorten the wait for XLA's CPU compiler. Other platforms get nothing.

That compiler's time grows with the kernels of a program and with the operations in them. It cannot
be given options inside the user's `jit`, so the program itself must say where kernels end.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_once_p = core.Primitive("computed_once")
_once_p.def_impl(lambda value: value)
_once_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_once_p, lambda context, value: [value])
mlir.register_lowering(_once_p, mlir.lower_fun(lax.optimization_barrier, False), "cpu")
batching.primitive_batchers[_once_p] = lambda values, axes: (_once_p.bind(*values), *axes)
ad.defjvp(_once_p, lambda tangent, value: tangent)


def computed_once(value: Array) -> Array:
    """A scalar that ends a long formula and has many readers.

    Each scalar of a loop's state has a kernel of its own, and XLA would copy the formula into all.
    """
    return _once_p.bind(value) if isinstance(value, jax.core.Tracer) else value


def outside_one_kernel(count: Array) -> Array:
    """A count that is not negative. The loop that carries it is compiled on all the cores.

    XLA makes one function of a small loop and all that is inside it, which only one core can
    compile. It leaves a loop alone that sorts. Each trip of that loop then costs some microseconds
    more, and the loops inside it stay as fast.
    """

    def by_sorting(count: Array) -> Array:
        return lax.sort(jnp.stack([count, -count]))[1]

    return lax.platform_dependent(count, cpu=by_sorting, default=lambda count: count)
