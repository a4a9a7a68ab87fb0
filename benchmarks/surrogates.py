"""A network's error on fresh Leaf River runs, by the number of training runs."""

import pandas as pd

from benchmarks.common import in_parallel, leaf, publish, relative_error, trained_on


def one(architecture: str, runs: int, seed: int) -> dict[str, object]:
    hymod = leaf()
    fit = trained_on(hymod, hymod.inputs, runs, seed, model={"architecture": architecture})
    x = hymod.inputs.sample(200_000, 1)
    error = relative_error(fit.predict(x), hymod(x))
    return {"architecture": architecture, "training runs": runs, "eps2": error}


def main() -> None:
    cases = [("mlp", 110), ("mlp", 1000), ("mlp", 10_000), ("mlp", 100_000), ("resmlp", 10_000)]
    table = pd.DataFrame(in_parallel(one, [(*case, seed) for case in cases for seed in range(3)]))
    publish("surrogates", table.groupby(["architecture", "training runs"]).median().reset_index())


if __name__ == "__main__":
    main()
