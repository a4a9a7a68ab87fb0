"""Write the methods, the tables and the references for a paper, in LaTeX and in Markdown."""

import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from floodgate_torch.report.caveats import allowance, headline, warning_note
from floodgate_torch.report.gallery import Picture
from floodgate_torch.report.markup import latex, markdown, markdown_table
from floodgate_torch.report.methods import (
    DISTRIBUTION_PAPER,
    FLOODGATE_PAPER,
    distribution_rows,
    methods_paragraph,
)
from floodgate_torch.report.pictures import RANKED_FIGURES
from floodgate_torch.report.sections import Section, index_section, outline
from floodgate_torch.report.tables import Cells, Table
from floodgate_torch.report.wording import (
    MAKER,
    MOST_RANKED,
    capitalized,
    confidence,
    label_of,
    paragraph,
    stored_inputs,
)
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import leading_subjects

#: These are the names of the texts. People edit them, so each ends with a checksum.
FILES = (
    *("methods.md", "methods.tex", "indices.md", "indices.tex"),
    *("distributions.md", "distributions.tex", "references.bib", "paper.tex"),
)
#: A table of distributions has at most so many rows, and there are at most so many tables.
_INPUTS_ON_A_PAGE = 25
_MOST_INPUT_TABLES = 8
#: Each size of letters suits a table whose lines have up to so many characters.
_SIZES = {
    72: r"\small",
    85: r"\footnotesize\setlength{\tabcolsep}{3pt}",
    96: r"\scriptsize\setlength{\tabcolsep}{3pt}",
}
#: A column with a cell of more characters than this may wrap.
_LONG_CELL = 22
#: The figures of these kinds draw intervals as lines.
_FORESTS = ("intervals", "decision", "under")
#: A table for print is its caption and its cells.
_Printable = tuple[str, Cells]


class _Source(NamedTuple):
    """A paper that the methods may cite, with its BibTeX key and entry."""

    key: str
    reference: str
    entry: str


_SOURCES = {
    FLOODGATE_PAPER: _Source(
        "aufiero2022floodgate",
        "Aufiero, M. and Janson, L. (2022). Surrogate-based global sensitivity analysis with "
        "statistical guarantees via floodgate. arXiv:2208.05885.",
        """@misc{aufiero2022floodgate,
  author = {Aufiero, Massimo and Janson, Lucas},
  title = {Surrogate-based global sensitivity analysis with statistical guarantees via floodgate},
  year = {2022},
  howpublished = {arXiv:2208.05885},
  doi = {10.48550/arXiv.2208.05885}
}
""",
    ),
    DISTRIBUTION_PAPER: _Source(
        "gamboa2018cramer",
        "Gamboa, F., Klein, T. and Lagnoux, A. (2018). Sensitivity analysis based on Cramér–von "
        "Mises distance. SIAM/ASA Journal on Uncertainty Quantification, 6(2), 522–548.",
        r"""@article{gamboa2018cramer,
  author = {Gamboa, Fabrice and Klein, Thierry and Lagnoux, Agn{\`e}s},
  title = {Sensitivity analysis based on {C}ram{\'e}r--von {M}ises distance},
  journal = {SIAM/ASA Journal on Uncertainty Quantification},
  volume = {6},
  number = {2},
  pages = {522--548},
  year = {2018},
  doi = {10.1137/15M1025621}
}
""",
    ),
}
_DOCUMENT = r"""\documentclass{article}
\usepackage{graphicx}
\sloppy
\begin{document}
\section*{Sensitivity analysis}
\input{methods}
\input{indices}
%(figures)s\clearpage
\input{distributions}
\clearpage
\bibliographystyle{plain}
\bibliography{references}
\end{document}
"""
_FIGURE = r"""\begin{figure}[htbp]
\centering
\includegraphics[width=3.5in,height=0.7\textheight,keepaspectratio]{%(name)s.pdf}
\caption{%(caption)s}
\label{fig:%(name)s}
\end{figure}
"""
_TABLE = r"""\begin{table}[htbp]
\centering%(size)s
\caption{%(caption)s}
\label{tab:%(name)s}
\smallskip
\begin{tabular}{%(columns)s}
\hline
%(header)s
\hline
%(rows)s
\hline
\end{tabular}
\end{table}
"""


def paper_files(result: ResultRecord, figures: Mapping[str, Picture]) -> dict[str, bytes]:
    """Write all the `FILES`. The document shows the `figures`, which are given by their names."""
    methods = methods_paragraph(result)
    cited = {citation: source for citation, source in _SOURCES.items() if citation in methods}
    latex_methods = latex(methods)
    for citation, source in cited.items():
        latex_methods = latex_methods.replace(f" {citation}", rf"~\cite{{{source.key}}}")
    references = [source.reference for source in cited.values()]
    floats = "".join(_latex_figure(name, picture) for name, picture in figures.items())
    texts = {
        "methods.md": "\n\n".join([markdown(methods), *references]) + "\n",
        "methods.tex": f"{latex_methods}\n",
        **_table_files("indices", dict(_answer_tables(result))),
        **_table_files("distributions", dict(_distribution_tables(result))),
        "references.bib": "\n".join(source.entry for source in _SOURCES.values()),
        "paper.tex": _DOCUMENT % {"figures": floats},
    }
    return {name: _marked(name, text.encode()) for name, text in texts.items()}


def _table_files(stem: str, tables: Mapping[str, _Printable]) -> dict[str, str]:
    in_markdown = (
        f"{markdown(caption)}\n\n{markdown_table(*cells, markdown)}"
        for caption, cells in tables.values()
    )
    in_latex = (_latex_table(name, *table) for name, table in tables.items())
    return {f"{stem}.md": "\n".join(in_markdown), f"{stem}.tex": "\n".join(in_latex)}


def _answer_tables(result: ResultRecord) -> Iterator[tuple[str, _Printable]]:
    """List every table by its label. One of indices has the label of its figure."""
    indices = [
        replace(index_section(view, output, first_order=True, most=MOST_RANKED), tag=name)
        for name, (view, output) in zip(RANKED_FIGURES, leading_subjects(result), strict=False)
    ]
    for section in outline(result, indices):
        tables = {section.tag: section.table} if section.table else {}
        for table in section.details:
            tables[f"{section.tag}-more" if tables else section.tag] = table
        for label, table in tables.items():
            yield label, (_caption(section, table), _cells(result, table))


def _distribution_tables(result: ResultRecord) -> Iterator[tuple[str, _Printable]]:
    header = ["Input", "Distribution"]
    rows = distribution_rows(result, stored_inputs(result))
    if result.under:
        header = ["Input", "In the runs", "In the analysis"]
        for row, (_, other) in zip(
            rows, distribution_rows(result, result.under.inputs), strict=True
        ):
            row.append("the same" if other == row[1] else other)
    starts = range(0, len(rows), _INPUTS_ON_A_PAGE)[:_MOST_INPUT_TABLES]
    fitted = ", as fitted to the runs" if "draft" in stored_inputs(result) else ""
    for number, start in enumerate(starts, 1):
        shown = rows[start : start + _INPUTS_ON_A_PAGE]
        part = f" {start + 1} to {start + len(shown)} of {len(rows):,}" if shown != rows else ""
        caption = paragraph(f"Distributions of the inputs{part}{fitted}.", warning_note(result))
        label = "distributions" if number == 1 else f"distributions-{number}"
        yield label, (caption, Cells(header, shown))


def _marked(name: str, body: bytes) -> bytes:
    """End a text with its checksum, by which an edit shows."""
    mark = f"{MAKER} ({zlib.crc32(body):08x})"
    comment = f"<!-- {mark} -->" if name.endswith(".md") else f"% {mark}"
    return body + f"\n{comment}\n".encode()


def mark_in(content: bytes) -> bytes | None:
    """Find the mark of the text that we wrote, which stays in a file when it is edited."""
    mark = re.search(re.escape(MAKER.encode()) + rb" \([0-9a-f]{8}\)", content)
    return mark[0] if mark else None


def is_unedited(name: str, content: bytes) -> bool:
    body, _, _ = content[:-1].rpartition(b"\n")
    return content == _marked(name, body)


def _caption(section: Section, table: Table) -> str:
    hidden = len(table.rows) - MOST_RANKED
    return paragraph(
        f"{table.caption}, with {headline(section.result, section.output)}.",
        f"The report has {hidden:,} more rows." if hidden > 0 else "",
        allowance(section.result),
        warning_note(section.result, section.output),
    )


def _cells(result: ResultRecord, table: Table) -> Cells:
    """Set a table for print, with labels for names and with each interval in one cell."""
    # An amount may be negative, and a dash would then read as a minus.
    header, rows = table.spans(confidence(result), "–" if table.holds_indices else " to ")
    names = len(table.name_columns)
    labelled = [
        [*(label_of(result, name) for name in row[:names]), *row[names:]]
        for row in rows[:MOST_RANKED]
    ]
    return Cells([capitalized(name) for name in header], labelled)


def _latex_table(name: str, caption: str, cells: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(cells.header, *cells.rows, strict=True)]
    length = sum(widths) + 2 * len(widths)
    size = next((size for most, size in _SIZES.items() if length <= most), _SIZES[max(_SIZES)])
    columns = ["l"] * len(widths)
    # If even the smallest letters do not fit, the long columns wrap, also after an underscore.
    long = [place for place, width in enumerate(widths) if width > _LONG_CELL]
    if long and length > max(_SIZES):
        room = max(_SIZES) - length + sum(widths[place] for place in long)
        for place in long:
            columns[place] = rf"p{{{max(0.2, room / len(long) / max(_SIZES)):.2f}\linewidth}}"
    header, *rows = (
        " & ".join(map(latex, row)).replace(r"\_", r"\_\allowbreak{}") + r" \\"
        for row in [cells.header, *cells.rows]
    )
    return _TABLE % {
        "size": size,
        "caption": latex(caption),
        "name": re.sub("[^A-Za-z0-9]", "-", name),
        "columns": "".join(columns),
        "header": header,
        "rows": "\n".join(rows),
    }


def _latex_figure(name: str, picture: Picture) -> str:
    result = picture.result
    output = picture.output if picture.output in result.outputs else None
    sentences = [picture.description]
    if picture.kind in _FORESTS:
        sentences.append(f"Marks are estimates, and lines are {headline(result, output)}.")
        sentences.append("The smooth ones are thick." if result.allows_for_unseen else "")
        sentences.append(allowance(result))
    else:
        sentences.append(f"The study gave {headline(result, output)}.")
    caption = paragraph(*sentences, warning_note(result, output))
    return _FIGURE % {"name": name, "caption": latex(caption)}
