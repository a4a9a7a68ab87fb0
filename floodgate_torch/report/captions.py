"""What a figure or a table calls an input or an output: its label and its unit."""

from floodgate_torch.inputs.naming import joined_name, target_name
from floodgate_torch.results.record import ResultRecord


def label_of(result: ResultRecord, name: str) -> str:
    """That from the file of inputs, or else the name."""
    labels = result.provenance.get("law", {}).get("labels", {})
    tied = result.provenance.get("law", {}).get("tied", {})
    for leader, columns in tied.items():
        shown = joined_name([labels.get(each, each) for each in (leader, *columns)])
        labels = {target_name(leader, tied): shown} | labels | {leader: shown}
    if name in result.pairs and labels.keys() & result.pairs[name]:
        return " × ".join(labels.get(each, each) for each in result.pairs[name])
    return str(labels.get(name, name))


def unit_of(result: ResultRecord, name: str) -> str:
    return str(result.provenance.get("law", {}).get("units", {}).get(name, ""))


def caption(result: ResultRecord, name: str) -> str:
    """The label, with any unit in brackets."""
    unit = unit_of(result, name)
    return f"{label_of(result, name)} ({unit})" if unit else label_of(result, name)
