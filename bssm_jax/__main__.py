"""The demo, `python -m bssm_jax`: the paper's first example from many starts."""

import jax

import bssm_jax as bssm


def main() -> None:
    problem = bssm.problems.ex1(100)
    device = jax.devices()[0]
    print("Minimising |x|^2 + sum(x) - sum(|x|) in 100 dimensions, from 1,000 random starts.")
    print("It has 2^100 critical points, and its minimum is -100.")
    print(f"Device: {device.device_kind} ({device.platform}), JAX {jax.__version__}\n")
    print(problem.multistart(jax.random.key(0), 1000))


if __name__ == "__main__":
    main()
