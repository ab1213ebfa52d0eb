"""The generated problems. Each failure is printed with the command that repeats it."""

from generated import campaign

from scores.verdict import by_precision


def generated(seed=0):
    for verdict in campaign.verdicts(seed, dtypes=[by_precision("float32", "float64")]):
        if not verdict.right:
            print(f"    {verdict}", flush=True)
        yield verdict
