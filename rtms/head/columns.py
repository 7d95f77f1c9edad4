"""A source's columns, while it is decided which of them to use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rtms.base.arrays import Floats
from rtms.base.source import Channel
from rtms.base.text import some_of
from rtms.head.labels import Label, key_of, read_label, read_labels
from rtms.head.sites import standard_name


@dataclass(eq=False)
class Column:
    """One column of the source, and what is known of it so far."""

    index: int
    channel: Channel
    label: Label
    chosen: bool = False
    """Named with ``--channels``, which counts for more than a declared type."""
    position: Floats | None = None
    why_not: str = ""

    @property
    def source_name(self) -> str:
        """The source's own label, or the column's number if it has none."""
        return self.channel.name if self.channel.name.strip() else f"column {self.index + 1}"

    def leave_out(self, why: str) -> None:
        """Leave the column out; the first reason stands."""
        self.why_not = self.why_not or why

    def answers_to(self, name: str) -> bool:
        """Whether ``name`` is this column's label, in any spelling, or its site."""
        if key_of(name) in (key_of(self.source_name), key_of(self.label.text)):
            return True
        asked = read_label(name)
        if asked.site:
            return asked.site == self.label.site and asked.reference in ("", self.label.reference)
        return standard_name(name) is not None and key_of(self.label.text.split("-")[0]) == key_of(
            name
        )


def columns_of(channels: Sequence[Channel | str]) -> list[Column]:
    """Start from what the source declares."""
    declared = [Channel(each) if isinstance(each, str) else each for each in channels]
    labels = read_labels([channel.name for channel in declared])
    return [Column(index, *pair) for index, pair in enumerate(zip(declared, labels, strict=True))]


def relabel(columns: Sequence[Column], names: dict[int, str]) -> None:
    """Give new names to the columns with these indices."""
    for index, label in zip(names, read_labels(list(names.values())), strict=True):
        columns[index].label = label


def listing(columns: Iterable[Column], most: int = 4) -> str:
    """Name the first few columns, for a message."""
    names = [column.label.text.strip()[:40] or column.source_name for column in columns]
    return some_of(names, most)
