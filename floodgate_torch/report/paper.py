"""Write the methods, the tables and the references for a paper, in LaTeX and in Markdown."""

import re
import zlib
from collections.abc import Mapping
from dataclasses import replace

from floodgate_torch.report.caveats import allowance, headline, warning_note
from floodgate_torch.report.markup import latex, markdown, markdown_table
from floodgate_torch.report.methods import CITED, methods_paragraph
from floodgate_torch.report.sections import (
    Cells,
    Section,
    Table,
    index_caption,
    index_section,
    outline,
)
from floodgate_torch.report.wording import (
    MAKER,
    MOST_RANKED,
    capitalized,
    confidence,
    label_of,
    paragraph,
)
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import Subject

#: These are the names of the texts. People edit them, so each ends with a checksum.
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
_DOCUMENT = r"""\documentclass{article}
\usepackage{graphicx}
\sloppy
\begin{document}
\section*{Sensitivity analysis}
\input{methods}
\input{indices}
%(figures)s\clearpage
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


def paper_files(result: ResultRecord, figures: Mapping[str, Subject]) -> dict[str, bytes]:
    """Write all the `FILES`.

    Args:
        figures: What each figure of intervals shows, by the name of its file. Each gets a table.
    """
    indices = [
        replace(index_section(view, output, first_order=True), tag=name)
        for name, (view, output) in figures.items()
    ]
    tables = {
        section.tag: (_caption(section, section.table), _cells(result, section.table))
        for section in outline(result, indices)
        if section.table
    }
    methods = methods_paragraph(result)
    floats = "".join(_latex_figure(name, *subject) for name, subject in figures.items())
    texts = {
        "methods.md": f"{markdown(methods)}\n\n{_REFERENCE}\n",
        "methods.tex": latex(methods).replace(f" {CITED}", r"~\cite{aufiero2022floodgate}") + "\n",
        "indices.md": "\n".join(
            f"{markdown(caption)}\n\n{markdown_table(*cells, markdown)}"
            for caption, cells in tables.values()
        ),
        "indices.tex": "\n".join(_latex_table(name, *table) for name, table in tables.items()),
        "references.bib": _BIBTEX,
        "paper.tex": _DOCUMENT % {"figures": floats},
    }
    return {name: _marked(name, text.encode()) for name, text in texts.items()}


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
    # The caption of a table of indices counts its rows itself.
    hidden = 0 if table.holds_indices else len(table.rows) - MOST_RANKED
    return paragraph(
        f"{table.caption}, with {headline(section.result, section.output)}.",
        f"The report has {hidden:,} more rows." if hidden > 0 else "",
        allowance(section.result),
        warning_note(section.result, section.output),
    )


def _cells(result: ResultRecord, table: Table) -> Cells:
    """Set a table for print, with labels for names and with each interval in one cell."""
    per_answer = 3 if table.has_smooth else 2
    # An amount may be negative, and a dash would then read as a minus.
    to = "–" if table.holds_indices else " to "
    header = [capitalized(name) for name in table.name_columns]
    for name in table.answer_columns:
        header += [capitalized(name), f"{confidence(result)} interval", "If smooth"][:per_answer]
    rows = []
    for row in table.rows[:MOST_RANKED]:
        cells = [label_of(result, name) for name in row.names]
        for estimate, lower, upper, smooth_lower, smooth_upper in row.answers:
            spans = f"{lower}{to}{upper}", f"{smooth_lower}{to}{smooth_upper}"
            cells += [estimate, *spans][:per_answer]
        rows.append(cells)
    return Cells(header, rows)


def _latex_table(name: str, caption: str, cells: Cells) -> str:
    is_wide = len(cells.header) > 5
    size = r"\footnotesize\setlength{\tabcolsep}{3pt}" if is_wide else r"\small"
    first_column = "l"
    # A long name gets a column of fixed width, in which it may break after an underscore.
    if max(len(row[0]) for row in cells.rows) > (14 if is_wide else 24):
        size = r"\scriptsize\setlength{\tabcolsep}{3pt}"
        first_column = rf"p{{{0.24 if is_wide else 0.33}\linewidth}}"
    header, *rows = (
        " & ".join(map(latex, row)).replace(r"\_", r"\_\allowbreak{}") + r" \\"
        for row in [cells.header, *cells.rows]
    )
    return _TABLE % {
        "size": size,
        "caption": latex(caption),
        "name": re.sub("[^A-Za-z0-9]", "-", name),
        "columns": first_column + "l" * (len(cells.header) - 1),
        "header": header,
        "rows": "\n".join(rows),
    }


def _latex_figure(name: str, result: ResultRecord, output: str) -> str:
    caption = paragraph(
        f"{index_caption(result, output)}.",
        f"Marks are estimates, and lines are {headline(result, output)}.",
        "The smooth ones are thick." if result.allows_for_unseen else "",
        allowance(result),
        warning_note(result, output),
    )
    return _FIGURE % {"name": name, "caption": latex(caption)}
