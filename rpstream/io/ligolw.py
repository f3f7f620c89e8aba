"""Load LIGO_LW XML documents of any age."""

import io
from collections.abc import Collection
from pathlib import Path
from typing import ClassVar
from xml.sax import SAXParseException
from xml.sax.xmlreader import AttributesImpl

from igwn_ligolw import ligolw

from rpstream.errors import InputError
from rpstream.io.text import one_line, read_text


class _PlainTable(ligolw.Table):
    """Once `lsctables` is imported, `Table` itself enforces today's schema, which old files break."""

    TableByName: ClassVar[dict] = {}


class _TolerantHandler(ligolw.LIGOLWContentHandler):
    """Loads only the wanted columns."""

    def __init__(self, document: ligolw.Document, columns: Collection[str]) -> None:
        super().__init__(document)
        self.columns = set(columns)

    def startTable(self, parent: ligolw.Element, attrs: AttributesImpl) -> ligolw.Table:
        table = _PlainTable(attrs)
        table.loadcolumns = self.columns
        return table


def load_document(path: Path, columns: Collection[str] = ()) -> ligolw.Document:
    """Load every array and parameter, and these `columns` of every table."""
    text = read_text(path).lstrip()
    if "<LIGO_LW" not in text:
        raise InputError(f"{path}: it is XML or HTML, but not a LIGO_LW document")
    # Files from before 2019 give their row ids a type that the library has dropped.
    text = text.replace('"ilwd:char"', '"lstring"').replace("'ilwd:char'", "'lstring'")
    document = ligolw.Document()
    try:
        ligolw.make_parser(_TolerantHandler(document, columns)).parse(io.StringIO(text))
    except SAXParseException as error:
        raise InputError(
            f"{path}: line {error.getLineNumber()}: the XML is truncated or damaged: {error.getMessage()}"
        ) from error
    except Exception as error:  # The library re-raises whatever its tokenizers raise.
        raise InputError(f"{path}: the LIGO_LW document is damaged: {one_line(error)}") from error
    return document
