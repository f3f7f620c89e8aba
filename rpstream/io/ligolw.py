"""Load LIGO_LW XML documents of any age."""

import io
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar
from xml.sax import SAXParseException
from xml.sax.xmlreader import AttributesImpl

from igwn_ligolw import ligolw

from rpstream.errors import InputError
from rpstream.io.text import one_line, read_text

MAX_NESTING, MAX_ELEMENTS = 32, 10**6


class _PlainTable(ligolw.Table):
    """Once `lsctables` is imported, `Table` itself enforces today's schema, which old files break."""

    TableByName: ClassVar[dict] = {}

    class Stream(ligolw.Table.Stream):
        def endElement(self) -> None:
            """The library would drop a last row that is not whole."""
            tokens, cells = self._tokenizer, self._rowbuilder
            is_between_rows = not cells.i and not tokens.data.strip()
            super().endElement()
            if not is_between_rows and (cells.i or tokens.data.strip()):
                raise ValueError(f"the {self.parentNode.Name} table ends in the middle of a row")


class _TolerantHandler(ligolw.LIGOLWContentHandler):
    """Loads only the wanted columns, of a text of `length` characters."""

    def __init__(self, path: Path, document: ligolw.Document, columns: Collection[str], length: int) -> None:
        super().__init__(document)
        self.columns = set(columns)
        self._path, self._depth, self._elements, self._room = path, 0, 0, length

    def startElementNS(self, uri_localname: tuple[str | None, str], qname: str | None, attrs: Any) -> None:
        self._depth, self._elements = self._depth + 1, self._elements + 1
        if self._depth > MAX_NESTING:
            raise InputError(f"{self._path}: its elements are nested deeper than the limit of {MAX_NESTING}")
        if self._elements > MAX_ELEMENTS:
            raise InputError(f"{self._path}: it is over the limit of {MAX_ELEMENTS:,} XML elements")
        if uri_localname[1] == ligolw.Stream.tagName and isinstance(self.current, ligolw.Array):
            # The library makes room for all that an array declares. Each value takes a character at least.
            self._room -= math.prod(self.current.shape)
            if self._room < 0:
                raise InputError(f"{self._path}: an array declares more values than the file can hold")
        super().startElementNS(uri_localname, qname, attrs)

    def endElementNS(self, uri_localname: tuple[str | None, str], qname: str | None) -> None:
        self._depth -= 1
        super().endElementNS(uri_localname, qname)

    def startTable(self, parent: ligolw.Element, attrs: AttributesImpl) -> ligolw.Table:
        table = _PlainTable(attrs)
        table.loadcolumns = self.columns
        return table


def load_document(path: Path, columns: Collection[str] = ()) -> ligolw.Document:
    """Load every array and parameter, and these `columns` of every table."""
    text = read_text(path).lstrip()
    if "<LIGO_LW" not in text:
        raise InputError(f"{path}: it is XML or HTML, but not a LIGO_LW document")
    if "<!ENTITY" in text:
        raise InputError(f"{path}: it defines XML entities, which can expand without limit, and LIGO_LW has none")
    # Files from before 2019 give their row ids a type that the library has dropped.
    text = text.replace('"ilwd:char"', '"lstring"').replace("'ilwd:char'", "'lstring'")
    document = ligolw.Document()
    try:
        ligolw.make_parser(_TolerantHandler(path, document, columns, len(text))).parse(io.StringIO(text))
    except InputError:
        raise
    except SAXParseException as error:
        raise InputError(
            f"{path}: line {error.getLineNumber()}: the XML is truncated or damaged: {error.getMessage()}"
        ) from error
    except Exception as error:  # The library re-raises whatever its tokenizers raise.
        raise InputError(f"{path}: the LIGO_LW document is damaged: {one_line(error)}") from error
    return document
