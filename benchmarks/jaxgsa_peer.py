"""jaxgsa's total indices of a saved network, at doubling sizes until they are as narrow as asked.

It runs under the interpreter that has jaxgsa, and imports nothing of ours:

    python jaxgsa_peer.py WEIGHTS.npz WIDTH
"""

import json
import sys
import time

import jax
import jaxgsa
import numpy as np

BOOTSTRAP = 100
CHUNK = 2**14
MOST_VALUES = 2**26


def main() -> None:
    saved = np.load(sys.argv[1])
    wanted = float(sys.argv[2])
    layers = [(saved[f"{j}.weight"].T, saved[f"{j}.bias"]) for j in range(0, len(saved), 2)]
    inputs = len(layers[0][0])
    problem = jaxgsa.Problem.from_dict({f"x{j}": (0.0, 1.0) for j in range(inputs)})

    @jax.jit
    def network(h):
        for weight, bias in layers[:-1]:
            h = jax.nn.silu(h @ weight + bias)
        return (h @ layers[-1][0] + layers[-1][1])[:, 0]

    def study(base: int) -> tuple[float, float]:
        start = time.perf_counter()
        design = jaxgsa.sobol.sample(
            problem, base_n=base, calc_second_order=False, seed=0, verbose=False
        )
        x = np.asarray(design.samples, dtype=np.float32)
        y = np.concatenate([network(x[at : at + CHUNK]) for at in range(0, len(x), CHUNK)])
        indices = jaxgsa.sobol.analyze(design, y, n_bootstrap=BOOTSTRAP, key=0, verbose=False)
        lower, upper = np.asarray(indices.ST_conf)
        return time.perf_counter() - start, float(np.mean(upper - lower))

    base = 256
    while (width := study(base)[1]) > wanted and 2 * base * inputs * (inputs + 2) <= MOST_VALUES:
        base *= 2
    # The first call at each size compiles, and is not counted.
    seconds = min(study(base)[0] for _ in range(2))
    print(json.dumps({"base points": base, "seconds": seconds, "width": width}))


if __name__ == "__main__":
    main()
