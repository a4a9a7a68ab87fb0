"""The options of a simulation."""

from typing import Any

from pydantic import Field

from floodgate_torch.settings import Settings


class SimulateSettings(Settings):
    """The `simulate:` section of a config: the flags of `floodgate simulate`."""

    name: str
    runs: int = Field(ge=1)
    design: str = "iid"
    block_size: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0)
    options: dict[str, Any] = Field(default_factory=dict)
    inputs: str | dict[str, Any] | None = None
    outputs: list[str] | None = None
    vectorised: bool = False
    same_simulator: bool = False
    workers: int | None = Field(None, ge=1, le=1024)
