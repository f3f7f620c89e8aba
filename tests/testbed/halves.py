"""The events of the folder of real noise, in the order that splits them into the fitted half and the judged half."""

import csv
from pathlib import Path

_NOTCHED = "GW170608"  # A Welch PSD, which PyCBC uses, cannot follow the notches in these files.


def usable_events(folder: Path) -> list[dict[str, str]]:
    """Rows of events.tsv, by name. The shipped model is fitted to the even ones, counted from 0."""
    with (folder / "events.tsv").open() as table:
        rows = sorted(csv.DictReader(table, delimiter="\t"), key=lambda row: row["event"])
    return [row for row in rows if row["event"] != _NOTCHED]
