"""The options of a simulation."""

from typing import Any

from pydantic import Field

from floodgate_torch.settings import Settings

#: Threads cannot be told to wait much longer.
_LONGEST_TIMEOUT = 4e6


class SimulateSettings(Settings):
    """The `simulate:` section of a config: the flags of `floodgate simulate`."""

    name: str | None = None
    command: str | None = None
    runs: int = Field(ge=1)
    design: str = "iid"
    block_size: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0)
    options: dict[str, Any] = Field(default_factory=dict)
    inputs: str | dict[str, Any] | None = None
    outputs: list[str] | None = None
    vectorised: bool = False
    template: str | list[str] = Field(default_factory=list)
    results: str | None = None
    timeout: float | None = Field(None, gt=0, le=_LONGEST_TIMEOUT)
    same_simulator: bool = False
    retry_failed: bool = False
    workers: int | None = Field(None, ge=1, le=1024)
    scheduler: str | None = None

    @property
    def templates(self) -> list[str]:
        return [self.template] if isinstance(self.template, str) else self.template
