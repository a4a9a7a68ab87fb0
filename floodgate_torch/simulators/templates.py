"""A file that each run gets a filled copy of."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import detect_encoding
from floodgate_torch.simulators.placeholders import filled

ENDINGS = (".tpl", ".tmpl", ".template")
_MOST_BYTES = 2**27
#: Kinds of file in which "True" is no truth value.
_TRUTH = {".r": str.upper} | dict.fromkeys(
    (".json", ".toml", ".xml", ".m", ".jl", ".js", ".lua", ".c", ".h", ".cpp", ".mos"), str.lower
)


@dataclass(frozen=True)
class Template:
    """`names` are its places in a run's folder."""

    source: Path
    names: tuple[str, ...]
    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, path: Path, name: str) -> "Template":
        limits.require_at_most(path.stat().st_size, _MOST_BYTES, "bytes", path)
        encoding = detect_encoding(path)
        try:
            text = path.read_bytes().decode(encoding, "surrogateescape")
        except UnicodeError:
            raise FloodgateError(f"{path} is not valid {encoding} text.") from None
        names = (name, name.removesuffix(path.suffix)) if path.suffix in ENDINGS else (name,)
        return cls(path, names, text, encoding, path.stat().st_mode & 0o777 | 0o600)

    def filled(self, values: Mapping[str, Any]) -> str:
        return filled(self.text, values, _TRUTH.get(Path(self.names[-1]).suffix.lower(), str))

    def write(self, values: Mapping[str, Any], folder: Path) -> None:
        try:
            content = self.filled(values).encode(self.encoding, "surrogateescape")
        except UnicodeError:
            raise FloodgateError(f"{self.source} cannot hold a label. Save it as UTF-8.") from None
        for name in self.names:
            (folder / name).write_bytes(content)
            (folder / name).chmod(self.mode)
