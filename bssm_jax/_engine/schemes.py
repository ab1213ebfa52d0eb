"""The choice of a run's parts. Nothing else in the engine asks a method what kind it is."""

from collections.abc import Callable
from typing import Any

from bssm_jax._engine import examine, hull, measure, rays, stopping
from bssm_jax._engine.task import Scheme, Task
from bssm_jax.methods import search, wolfe
from bssm_jax.methods.base import Traits
from bssm_jax.methods.bssm import BSSM


def assembled(task: Task, smooths: bool = True) -> Task:
    """The task with its scheme, and with multipliers for its kinks if its method can use them."""
    traits, plain_kinks = task.method.traits, False
    if smooths and not task.unrolled:
        kinked = task.model.with_kinks()
        if not traits.backtracks:
            plain_kinks = kinked.size > 0
        elif not traits.is_nonsmooth:
            task = task._replace(model=kinked)
        elif kinked.knows_every_kink:
            task = task._replace(model=kinked, method=BSSM())
    if task.has_multipliers:
        method = task.method.for_penalties(task.objective.layout.size, task.model.has_kinks)
        task = task._replace(method=method)
    return task._replace(scheme=_scheme(task, task.method.traits, plain_kinks))


def _scheme(task: Task, method: Traits, plain_kinks: bool) -> Scheme:
    # A user who gives a tolerance has said what a small step is, so only the probes check it.
    trusts_steps = task.rtol is not None or task.atol is not None
    curvature = method.checks_curvature and not trusts_steps
    descends = search.BACKTRACKING if method.backtracks else search.AS_PRINTED
    judge = examine.beside_noise if method.backtracks else examine.by_gradient
    return Scheme(
        search=wolfe.WOLFE if method.is_nonsmooth else descends,
        rests=stopping.on_kinks if method.is_nonsmooth else stopping.at_small_step,
        check=hull.examine if method.is_nonsmooth else examine.examine,
        measure=measure.curvature_and_scales if curvature else measure.radius_alone,
        rays=_rays(task, method, curvature, trusts_steps),
        judge=examine.by_subproblem if plain_kinks and method.solves_subproblems else judge,
        moves=method.backtracks or method.escapes,
        escapes=method.escapes,
        learns_scales=curvature and method.takes_scales and not task.objective.curved,
        ends_at_small_step=trusts_steps and not method.escapes and not task.has_multipliers,
        skips_proposals=method.is_costly or not task.region.rescalable,
        has_plain_kinks=plain_kinks,
        is_nonsmooth=method.is_nonsmooth,
    )


def _rays(
    task: Task, method: Traits, curvature: bool, trusts_steps: bool
) -> tuple[Callable[..., Any], ...]:
    # After a stop at the user's tolerance a long step gains whether or not h has a tie.
    ties = task.region.constrained and task.objective.has_h and method.escapes and not trusts_steps
    long = task.region.constrained and curvature and method.backtracks and not ties
    wanted: dict[Callable[..., Any], bool] = {
        rays.outward: curvature and task.has_multipliers,
        rays.falling: curvature and method.escapes,  # A probe would leave a saddle by only a hair.
        rays.probes: True,
        rays.newton: curvature,
        rays.tie_breaking: ties,
        rays.gradient: long,
        rays.onward: curvature,
        rays.restoring: task.model.rows is not None,
    }
    return tuple(ray for ray, is_wanted in wanted.items() if is_wanted)
