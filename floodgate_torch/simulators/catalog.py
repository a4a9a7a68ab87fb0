"""The built-in simulators by name."""

from collections.abc import Callable
from inspect import signature
from typing import Any

from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.simulators.cbmz import cbmz
from floodgate_torch.simulators.hymod import hymod
from floodgate_torch.simulators.simulator import Simulator, borehole, ishigami, sobol_g

BUILT_IN: dict[str, Callable[..., Simulator]] = {
    "hymod": hymod,
    "cbmz": cbmz,
    "ishigami": ishigami,
    "sobol_g": sobol_g,
    "borehole": borehole,
}


def simulator(name: str, **options: Any) -> Simulator:
    """Make a built-in simulator.

    Args:
        name: hymod, cbmz, ishigami, sobol_g or borehole.
        options: Its options, which docs/simulators.md lists.

    Returns:
        The simulator, with its `inputs` and `outputs`. It maps (rows, inputs) to (rows, outputs).

    Raises:
        FloodgateError: If the name or an option is unknown, or an option has an unsuitable value.

    >>> simulator("ishigami")([[0.0, 0.0, 0.0]])
    array([[0.]])
    """
    build = BUILT_IN.get(str(name).lower().replace("-", "_"))
    if build is None:
        raise unknown_name_error("simulator", name, BUILT_IN)
    accepted = signature(build).parameters
    if extra := [option for option in options if option not in accepted]:
        raise FloodgateError(
            f"{name} has no option {quote_names(extra)}. Its options are: {quote_names(accepted)}."
        )
    try:
        return build(**options)
    except (TypeError, ValueError) as error:
        raise FloodgateError(f"The options {options} do not suit {name}: {error}.") from None
