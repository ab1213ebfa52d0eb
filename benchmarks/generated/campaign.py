"""Many runs, and their verdicts."""

import jax
import numpy as np

from generated import cases, writing
from generated.families import FAMILIES
from generated.judge import judge
from generated.runners import RUNNERS

DRAWS = 96


def programs(seed=0, families=(), dtypes=cases.DTYPES):
    """One program for each family in each precision."""
    return [cases.program(seed, name, dtype) for name in families or FAMILIES for dtype in dtypes]


def verdicts(seed=0, families=(), dtypes=cases.DTYPES, draws=DRAWS):
    for program in programs(seed, families, dtypes):
        yield from run(program, range(draws))
        jax.clear_caches()


def run(program, draws):
    """The verdicts on these draws. Each runs in the same batch, whichever others are asked for."""
    runner = RUNNERS[program.runner]
    for block in sorted({draw // runner.batch for draw in draws}):
        batch = [cases.case(program, block * runner.batch + i) for i in range(runner.batch)]
        found = _judged(runner, batch)
        again = [v.case.start == "again" and v.right and v.result.success for v in found]
        if any(again):
            batch = [_restarted(v) if go else v.case for v, go in zip(found, again, strict=True)]
            found = _judged(runner, batch)
        yield from (verdict for verdict in found if verdict.case.draw in draws)


def _restarted(verdict):
    x0 = writing.flat(verdict.result.x, np).astype(float)
    return verdict.case._replace(x0=x0, start="its_answer")


def _judged(runner, batch):
    with jax.enable_x64(batch[0].program.dtype == "float64"):
        results = jax.device_get(runner.run(batch))
    return list(map(judge, batch, results))
