"""Keeping runs that share a machine from each using, or being pinned to, the same cores."""

import os

#: OpenBLAS and MKL follow the first.
_THREADS = ("OMP_NUM_THREADS", "NUMEXPR_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
#: Each mpirun binds its ranks from core 0 up, and knows nothing of the others.
_NO_BINDING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
    "MV2_ENABLE_AFFINITY": "0",
}


def environment(threads: int | None) -> dict[str, str]:
    """For a run with so many threads, or None if it is alone. The user's own variables win."""
    if threads is None:
        return dict(os.environ)
    limit = os.environ.get(_THREADS[0], str(threads)).partition(",")[0]
    return dict.fromkeys(_THREADS, limit) | _NO_BINDING | dict(os.environ)
