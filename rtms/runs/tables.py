"""The rows of ``metrics.tsv`` and ``events.tsv``, to text and back."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

from rtms.base.arrays import Records
from rtms.base.cells import MISSING, from_cell, to_tsv_cell
from rtms.base.errors import RtmsError
from rtms.base.text import read_text
from rtms.base.update import Event

if TYPE_CHECKING:
    import pandas as pd

_EVENT_TYPES = get_type_hints(Event)


def metric_lines(rows: Records) -> str:
    line = "%.12g" + "\t%.10g" * (len(rows.dtype.descr) - 1) + "\n"
    return "".join([line % row for row in rows.tolist()]).replace("nan", MISSING)


def event_lines(events: Iterable[Event]) -> str:
    return "".join(
        f"{_number(onset)}\t{_number(duration)}\t{to_tsv_cell(name)}\t{kind}\t{_number(value)}\n"
        for onset, duration, name, kind, value in events
    )


def read_metrics(path: Path) -> "pd.DataFrame":
    return _read(path, dtype=float, na_values=[MISSING])


def read_events(path: Path) -> "pd.DataFrame":
    numbers = [name for name, kind in _EVENT_TYPES.items() if kind is float]
    events = _read(path, dtype=_EVENT_TYPES, na_values={name: [MISSING] for name in numbers})
    return event_table(events.assign(trial_type=events["trial_type"].map(from_cell)))


def event_table(events: "list[Event] | pd.DataFrame") -> "pd.DataFrame":
    """Put events in order of onset, in a table with the same types however few there are."""
    import pandas as pd

    table = pd.DataFrame(events, columns=list(_EVENT_TYPES)).astype(_EVENT_TYPES)
    return table.sort_values("onset", kind="stable", ignore_index=True)


def _read(path: Path, **options: Any) -> "pd.DataFrame":
    import pandas as pd

    whole_lines = read_text(path).rpartition("\n")[0]  # a crash may have cut the last one
    try:
        return pd.read_csv(io.StringIO(whole_lines), sep="\t", keep_default_na=False, **options)
    except ValueError as error:
        raise RtmsError(f'Cannot read "{path}" ({error}). Restore it from a copy.') from None


def _number(value: float) -> str:
    return f"{round(value, 6):.15g}".replace("nan", MISSING)
