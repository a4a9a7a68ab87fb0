"""The file of inputs in a study's folder, which the user may edit."""

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import logger
from floodgate_torch.files.writing import keep_aside, write_bytes
from floodgate_torch.inputs.inputs_file import format_inputs_file, summarize_inputs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.store import RunStore, header_of
from floodgate_torch.studies.folder import StudyFolder, digest_of

#: The second is for a folder in which the first is not ours to write.
_LAW, _OTHER_LAW = "inputs.yaml", "inputs-used.yaml"


class LawFile:
    """The law in a study's folder, which the user may edit; and the one that was `given`."""

    def __init__(self, folder: StudyFolder, given: Inputs | None) -> None:
        foreign = _LAW not in folder.files and (folder.path / _LAW).exists()
        self.folder = folder
        self.name = _OTHER_LAW if foreign or folder.is_read(_LAW) else _LAW
        self.given = given or (Inputs.from_file(folder.path / _LAW) if foreign else None)
        self.path, self.edited = folder.path / self.name, folder.is_the_users(self.name)
        self.made_from = digest_of(self.given and self.given.to_dict())
        if self.edited and self.name not in folder.files:
            raise Code.NOT_OUR_FILE.refusal(place=self.path)

    def law(self) -> Inputs | None:
        """Edits count for all that the given law leaves open."""
        if not self.edited:
            return self.given
        edited, given = Inputs.from_file(self.path), self.given
        if given and not set(given.names) < set(edited.names):
            return given
        if given and (conflicts := differing(given, edited)):
            if self.folder.files[self.name].made_from == self.made_from:
                raise Code.EDITS_CONFLICT.refusal(place=self.path, inputs=conflicts)
            return given
        logger.info("The distributions are those of %s, as you left it.", self.path)
        return edited

    def write(self, runs: RunStore, used: Inputs | None) -> None:
        """A file that the user edited stays, or is kept under another name if the law differs."""
        if self.folder.is_read(self.name):
            return
        law, in_use = runs.inputs, False
        complete = bool(used and set(law.names) <= set(used.names))
        if self.edited:
            in_use = bool(used and Inputs.from_file(self.path).to_dict() == used.to_dict())
            if in_use and complete:
                return
            keep_aside(self.path, Code.EDITS_KEPT)
        text = format_inputs_file(law, header_of(runs).diagnostics).encode()
        needless = self.name == _OTHER_LAW and complete and not self.path.exists()
        if needless or (self.path.exists() and self.path.read_bytes() == text):
            return
        # Once completed by a draft, the user's lines are still the user's.
        if not in_use:
            self.folder.begin(self.name, self.made_from)
        write_bytes(self.path, text)
        if not in_use:
            self.folder.finish(self.name, self.made_from)
        if law.draft:
            logger.info("%s\nCheck it in %s.", summarize_inputs(law), self.path)


def differing(part: Inputs, whole: Inputs) -> list[str]:
    """The inputs and groups of which the whole says something else than the part."""
    ours, theirs = part.to_dict(), whole.to_dict()
    names = [
        n
        for key in ("inputs", "groups")
        for n, own in ours.get(key, {}).items()
        if theirs.get(key, {}).get(n) != own
    ]
    pairs = [{(*sorted(t[:2]), t[2]) for t in each.correlation} for each in (part, whole)]
    return names + [t[0] for t in pairs[0] ^ pairs[1] if {*t[:2]} <= {*part.names}]
