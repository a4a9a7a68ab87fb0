"""What goes into a paper: the methods, the tables and the references, in LaTeX and Markdown."""

import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from floodgate_torch.report import caveats, phrases, sentences, tables
from floodgate_torch.report.captions import label_of
from floodgate_torch.report.markup import latex, markdown
from floodgate_torch.report.methods import CITED, methods_paragraph
from floodgate_torch.report.pictures import MAKER, MOST_RANKED
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import Subject, with_first_order

FILES = ("methods.md", "methods.tex", "indices.md", "indices.tex", "references.bib", "paper.tex")
_TITLE = "Surrogate-based global sensitivity analysis with statistical guarantees via floodgate"
_REFERENCE = f"Aufiero, M. and Janson, L. (2022). {_TITLE}. arXiv:2208.05885."
_BIBTEX = f"""@misc{{aufiero2022floodgate,
  author = {{Aufiero, Massimo and Janson, Lucas}},
  title = {{{_TITLE}}},
  year = {{2022}},
  howpublished = {{arXiv:2208.05885}},
  doi = {{10.48550/arXiv.2208.05885}}
}}
"""


class _Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


def paper_files(result: ResultRecord, figures: Mapping[str, Subject]) -> dict[str, bytes]:
    """`figures` gives what each figure of intervals shows, by the name of its file."""
    paragraph, every = methods_paragraph(result), [_table(*each) for each in figures.values()]
    texts = {
        "methods.md": f"{markdown(paragraph)}\n\n{_REFERENCE}\n",
        "methods.tex": latex(paragraph).replace(f" {CITED}", r"~\cite{aufiero2022floodgate}")
        + "\n",
        "indices.md": "\n".join(map(_in_markdown, every)),
        "indices.tex": "\n".join(_in_latex(own, n) for n, own in zip(figures, every, strict=True)),
        "references.bib": _BIBTEX,
        "paper.tex": "\n".join(_document(figures)) + "\n",
    }
    return {name: _marked(name, text.encode()) for name, text in texts.items()}


def _marked(name: str, body: bytes) -> bytes:
    """People edit these files. The checksum tells, so that their edits are never replaced."""
    mark = f"{MAKER} ({zlib.crc32(body):08x})"
    return body + (f"\n<!-- {mark} -->\n" if name.endswith(".md") else f"\n% {mark}\n").encode()


def mark_in(content: bytes) -> bytes | None:
    """Find the mark of the text that we wrote, which stays in a file when it is edited."""
    mark = re.search(re.escape(MAKER.encode()) + rb" \([0-9a-f]{8}\)", content)
    return mark[0] if mark else None


def is_unedited(name: str, content: bytes) -> bool:
    return content == _marked(name, content[:-1].rpartition(b"\n")[0])


def _subject(result: ResultRecord, output: str) -> str:
    order = tables.ranked(with_first_order(result), output)
    kinds = " and ".join(tables.INDEX_NAMES[each.index] for each in order[0])
    what = "pair" if order[0][0].index == "interaction" else "input"
    shown = f"the {MOST_RANKED} leading {what}s of {len(order)}"
    shown = shown if len(order) > MOST_RANKED else f"each {what}"
    return f"{kinds[0].upper()}{kinds[1:]} of {shown} for {label_of(result, output)}"


def _table(result: ResultRecord, output: str) -> _Table:
    shown = with_first_order(result)
    order = tables.ranked(shown, output)[:MOST_RANKED]
    places = tables.decimals(shown, output)
    header = ["Pair" if order[0][0].index == "interaction" else "Input"]
    for each in order[0]:
        name = tables.INDEX_NAMES[each.index].removesuffix(" index")
        header += [name.capitalize(), f"{phrases.confidence(result)} interval"]
        header += ["If smooth"] * result.allows_for_unseen
    rows = [[label_of(result, intervals[0].input)] for intervals in order]
    for row, intervals in zip(rows, order, strict=True):
        for interval in intervals:
            estimate, lower, upper, smooth_lower, smooth_upper = tables.rounded(interval, places)
            row += [estimate, f"{lower}–{upper}"]
            row += [f"{smooth_lower}–{smooth_upper}"] * result.allows_for_unseen
    subject = f"{_subject(result, output)}, as shares of the variance"
    caption = f"{subject}, with {sentences.headline(result, output)}. {_caveats(result, output)}"
    return _Table(caption.strip(), header, rows)


def _caveats(result: ResultRecord, output: str) -> str:
    return f"{caveats.intervals_sentence(result)} {caveats.warning_note(result, output)}".strip()


def _lines(rows: list[list[str]], escape: Callable[[str], str], between: str) -> list[str]:
    return [between.join(map(escape, row)) for row in rows]


def _in_markdown(table: _Table) -> str:
    rule = [":--"] * len(table.header)
    lines = _lines([table.header, rule, *table.rows], markdown, " | ")
    return f"{markdown(table.caption)}\n\n" + "".join(f"| {line} |\n" for line in lines)


def _in_latex(table: _Table, name: str) -> str:
    wide = len(table.header) > 5
    first, size = "l", r"\footnotesize\setlength{\tabcolsep}{3pt}" if wide else r"\small"
    # A long name may break at an underscore, in a column of its own width.
    if max(len(row[0]) for row in table.rows) > (14 if wide else 24):
        first = rf"p{{{0.24 if wide else 0.33}\linewidth}}"
        size = r"\scriptsize\setlength{\tabcolsep}{3pt}"
    cells = _lines([table.header, *table.rows], latex, " & ")
    header, *rows = (line.replace(r"\_", r"\_\allowbreak{}") + r" \\" for line in cells)
    lines = [r"\begin{table}[htbp]", rf"\centering{size}", rf"\caption{{{latex(table.caption)}}}"]
    lines += [rf"\label{{tab:{name}}}", r"\smallskip"]
    lines += [rf"\begin{{tabular}}{{{first}{'l' * (len(table.header) - 1)}}}"]
    lines += [r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _document(figures: Mapping[str, Subject]) -> Iterator[str]:
    yield from (r"\documentclass{article}", r"\usepackage{graphicx}", r"\sloppy")
    yield r"\begin{document}"
    yield from (r"\section*{Sensitivity analysis}", r"\input{methods}", r"\input{indices}")
    for name, (result, output) in figures.items():
        subject = _subject(result, output)
        thick = " The smooth ones are thick." if result.allows_for_unseen else ""
        lines = f"lines are {sentences.headline(result, output)}"
        caption = f"{subject}. Marks are estimates, and {lines}.{thick} {_caveats(result, output)}"
        yield from (r"\begin{figure}[htbp]", r"\centering")
        yield rf"\includegraphics[width=3.5in,height=0.7\textheight,keepaspectratio]{{{name}.pdf}}"
        yield from (rf"\caption{{{latex(caption)}}}", rf"\label{{fig:{name}}}", r"\end{figure}")
    yield r"\clearpage"
    yield from (r"\bibliographystyle{plain}", r"\bibliography{references}", r"\end{document}")
