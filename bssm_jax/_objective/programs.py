"""The plan for evaluating a function twice over: with its kinks smoothed, and as written."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from jax.extend import core

from bssm_jax._objective import guards
from bssm_jax._objective.reading.graph import Graph, Reading
from bssm_jax._objective.reading.operations import (
    Atom,
    Equation,
    as_written_p,
    is_real,
    main_output,
    references,
    restated_p,
)
from bssm_jax._objective.smoother import Block


class Site(NamedTuple):
    """An equation whose smoothed outputs do not come from the equation itself."""

    blocks: tuple[Block, ...]
    reads: tuple[Atom, ...]
    reading: Reading | None = None
    bodies: tuple["Program", ...] = ()  # of a `scan` or a `cond`


class Step(NamedTuple):
    eqn: Equation
    safe: Equation  # the same, with its derivatives at kinks made safe
    site: Site | None
    exact: bool  # whether its outputs are needed as written
    smooth: bool  # whether they are needed smoothed, and differ then


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    jaxpr: core.Jaxpr
    steps: tuple[Step, ...]
    touched: frozenset[Atom]  # the variables that smoothing changes

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(block for step in self.steps if step.site for block in step.site.blocks)


def planned(graph: Graph, sites: Mapping[Atom, Site], is_inner: bool) -> Program:
    """`sites` goes by `main_output`. An inner function is given smoothed inputs."""
    jaxpr, touched = graph.jaxpr, _touched(graph, sites, is_inner)
    exact, smooth, steps = set(_variables(jaxpr.outvars)), set(_variables(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        site = sites.get(main_output(eqn))
        wanted = smooth.intersection(eqn.outvars)
        is_smooth = bool(wanted & touched or (site and site.blocks))
        is_exact = bool(eqn.effects or wanted - touched or exact.intersection(eqn.outvars))
        if is_smooth:
            smooth.update(_variables(site.reads if site else _smoothed_operands(eqn)))
        has_bodies = bool(site and site.bodies)
        if is_exact or (is_smooth and (has_bodies or (site is None and is_root(eqn)))):
            exact.update(_variables(eqn.invars[:1] if eqn.primitive is restated_p else eqn.invars))
        if is_smooth or is_exact:
            steps.append(Step(eqn, guards.guard(eqn), site, is_exact, is_smooth))
    return Program(jaxpr, tuple(steps[::-1]), frozenset(touched))


def is_root(eqn: Equation) -> bool:
    return eqn.primitive.name in ("pow", "sqrt") and is_real(eqn.invars[0])


def _variables(atoms: Any) -> list[core.Var]:
    return [v for v in atoms if isinstance(v, core.Var)]


def _smoothed_operands(eqn: Equation) -> list[Atom]:
    return eqn.invars[1:] if eqn.primitive is restated_p else eqn.invars


def _touched(graph: Graph, sites: Mapping[Atom, Site], is_inner: bool) -> set[Atom]:
    """The variables that smoothing changes. A comparison or an index sees the true values alone."""
    touched = set(filter(graph.moves, graph.jaxpr.invars)) if is_inner else set()
    for eqn in graph.jaxpr.eqns:
        site = sites.get(main_output(eqn))
        reads = site.reads if site else _smoothed_operands(eqn)
        if eqn.primitive is as_written_p or references(eqn):
            continue
        if (site and site.blocks) or not touched.isdisjoint(_variables(reads)):
            outputs = [main_output(eqn)] if site and site.reading else eqn.outvars
            touched.update(filter(graph.moves, outputs))
    return touched
