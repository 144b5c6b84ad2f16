"""What each column of an export holds: times, tags, values, units or quality.

A wide export has a column for each tag, and a long one a row for each sample. A third kind is
several narrow ones side by side, as each tag has its own column of times.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from twin.errors import InputError
from twin.readers.tables.blocks import Block
from twin.readers.tables.cells import fold
from twin.readers.tables.dates import split_stamp
from twin.readers.tables.heading import Heading
from twin.readers.tables.instants import SECONDS, Epoch, epoch_of
from twin.readers.tables.numbers import is_number
from twin.readers.tables.time_columns import END_NAME, holds, is_clock, is_date, stamp_text
from twin.readers.units import split_unit
from twin.recordings.quality import ENDING, Grades, is_quality

_TAG = re.compile(
    r"(channel|kanal|(data |pi |measuring )?(tag|point|signal|sensor|item|variable|var|measurement"
    r"|meter|device|node|historian|station)|datenpunkt|messstelle|messpunkt|zählpunkt|kks)"
    r" ?(name|id|path|tag|key|reference)?|name|path|(data )?source|id|bezeichnung"
)
_VALUE = re.compile(
    r"((float|int|var|raw|numeric|measured|current|v|mess|ist) ?)?(value|wert)y?|reading|val"
    r"|measurement|zählerstand"
)
_TIME = re.compile(
    r"(t |date ?|local |utc |event |sample )?(time ?(stamp|string)?|stamp|date|datum|zeit(stempel)?"
    r"|uhrzeit|epoch)( ?\(?(utc|local|ms|ns)\)?)?|ts?"
)
_SECONDS = re.compile(r"(time|t) ?(s|\(s\)|\[s\])|seconds")
_UNIT = re.compile(r"(eng(ineering)? ?)?(units?|einheit|uom)( ?(abbreviation|of measure))?|e?gu")
_DESCRIPTION = re.compile(r"descr(iption|iptor)?|beschreibung|kommentar|text|langtext")
_OWN = re.compile(rf"(.+?)[ ._:/|-]*[ ._:/|(\[-]({ENDING}|units?|einheit|valuey?|wert)[)\]]?", re.I)
_ROW_NUMBER = re.compile(r"index|level 0|row|id|#|no\.?|nr\.?")
EXTRAS = {"sigma": "sigma", "σ": "sigma", "std": "sigma", "arrival": "arrival"}
EXTRAS |= {"fault": "fault", "lost by": "lost_by"}


@dataclass
class Values:
    """A column of readings."""

    column: str
    labels: list[str]  # what may be its tag. In a long export, what is added to the row's tag
    unit: str = ""
    unit_column: str | None = None
    quality: list[str] = field(default_factory=list)
    fallback: str | None = None  # a column for the rows that are empty in this one


@dataclass
class Group:
    """Columns that share their times."""

    time: list[str]
    epoch: Epoch | None
    values: list[Values] = field(default_factory=list)
    tag: str | None = None
    description: str | None = None
    extras: dict[str, str] = field(default_factory=dict)  # the columns of ``EXTRAS``
    opens_interval: bool = False  # the file also has each interval's end
    unused: list[str] = field(default_factory=list)


def groups_of(
    head: Block, heading: Heading, time: Sequence[str], knows: Callable[[str], bool]
) -> list[Group]:
    """``knows`` tells the names of the tags that are looked for."""
    if not len(head):
        raise InputError(f"{head.path.name}: has a header but no rows of data")
    head.require(time)
    groups, parts = [], _side_by_side(head, heading, time)
    for columns in parts:
        table = head.only(columns)
        group = _timed(table, time if len(parts) == 1 else columns[:1])
        others = [name for name in columns if name not in group.time]
        _Roles(table, heading, group, knows).assign(others, is_alone=len(parts) == 1)
        groups.append(group)
    return groups


def _side_by_side(head: Block, heading: Heading, time: Sequence[str]) -> list[list[str]]:
    """The columns, parted before each column of times if each has values of its own."""

    def is_time(name: str) -> bool:
        words = [fold(label) for label in heading.labels[name]]
        if "arrival" in words or any(map(END_NAME.fullmatch, words)):
            return False
        is_named = any(_TIME.fullmatch(re.split(r"[ .:/]", word)[-1]) for word in words)
        if not (sample := head.only([name]).sample(name)[:10]):
            return is_named
        if is_number(sample[0]):
            return is_named and bool(epoch_of(sample))
        return 2 * sum(map(is_date, sample)) >= len(sample)

    names = list(head.columns)
    starts = [place for place, name in enumerate(names) if is_time(name)]
    parts = [names[a:b] for a, b in zip(starts, [*starts[1:], len(names)], strict=False)]
    if time and sum(fold(time[0]) in map(fold, heading.labels[name]) for name in names) < 2:
        return [names]
    # A tag's name may stand before its times, as it does in a long export.
    if len(parts) < 2 or any(len(part) < 2 for part in parts):
        return [names]
    if starts[0] and all(len(part) == len(parts[-1]) + starts[0] for part in parts[:-1]):
        return [
            part[: len(parts[-1])] + names[at - starts[0] : at]
            for at, part in zip(starts, parts, strict=True)
            if head.sample(part[0])
        ]
    if any(_TAG.fullmatch(fold(name)) for name in names):
        return [names]
    return [part for part in parts if head.sample(part[0])] or [names]


def _timed(table: Block, time: Sequence[str]) -> Group:
    given = [table.name(name) for name in time]
    stated = next((name for name in table.columns if _SECONDS.fullmatch(fold(name))), None)
    counted = given[:1] or [stated or "", *(n for n in table.columns if _TIME.fullmatch(fold(n)))]
    counted = [name for name in counted if name and len(given) < 2]
    if not given and table.columns[0] in table.unnamed:
        counted.append(table.columns[0])
    found = [(name, epoch_of(table.sample(name), name != stated)) for name in counted]
    found.sort(key=lambda each: each[1] in (None, SECONDS) and each[0] != stated)
    column, epoch = next((each for each in found if each[1]), ("", None))
    if epoch and column == stated and (given or epoch is SECONDS):
        return Group([column], epoch)
    dated = [
        n for n in table.columns if not holds(table, n, is_number) and holds(table, n, is_date)
    ]
    if len(given) == 1 and epoch:
        dated = []
    elif not given and len(dated) > 1:
        # Of two clocks for one time, that of UTC leaves nothing open.
        sure = [name for name in dated if re.search("utc|gmt", name, re.I)]
        chosen = [n for n in sure or dated if fold(n) != "arrival" and not END_NAME.search(n)]
        named = [name for name in chosen if _TIME.fullmatch(fold(name))]
        given = next((each for each in (chosen, named) if len(each) == 1), [])
    has_clock = any(holds(table, name, is_clock) for name in table.columns)
    if epoch and epoch is not SECONDS and not dated and not has_clock:
        return Group([column], epoch)
    try:
        text = stamp_text(table, given or None)
    except InputError as error:
        # A column of numbers may be the hour beside a date, and then the date is at fault.
        is_dated = not time and any(re.search("date|datum", n, re.I) for n in table.columns)
        if epoch and not is_dated:
            return Group([column], epoch)
        mend = '; or name a column of seconds "time"' if "no column" in str(error) else ""
        raise InputError(f"{error}{mend}") from None
    if len(text.columns) == 1 and (epoch := epoch_of(table.sample(text.columns[0]))):
        return Group([text.columns[0]], epoch)
    ends = [n for n in table.columns if n not in text.columns and END_NAME.search(n)]
    is_span = re.search(r"\d:\d\d\s+(-|to|bis)\s+\d", text.written(0))
    opens = is_span or any(holds(table, n, lambda t: split_stamp(t) or is_clock(t)) for n in ends)
    return Group(list(text.columns), None, opens_interval=bool(opens))


class _Roles:
    def __init__(
        self, table: Block, heading: Heading, group: Group, knows: Callable[[str], bool]
    ) -> None:
        self.table, self.heading, self.group, self.knows = table, heading, group, knows

    def assign(self, columns: list[str], is_alone: bool) -> None:
        group, labels = self.group, self.heading.labels
        known = {name for name in columns if any(map(self.knows, self._labels(name)))}
        group.tag = None if known else self._tag_column(columns)
        shared = Values("", [])  # the columns that speak of the whole row
        repeated = [word for name in columns for word in self._words(name)]
        for name in columns:
            words = [] if name in known else self._words(name)
            # One that comes after each column of values belongs to that.
            is_own = any(repeated.count(word) > 1 for word in words if _is_about(word))
            owner = group.values[-1] if is_own and group.values else shared
            if name == group.tag:
                continue
            if extra := next((EXTRAS[word] for word in words if word in EXTRAS), None):
                group.extras[extra] = name
            elif any(is_quality(word) and self._grades(name, word) for word in words):
                owner.quality.append(name)
            elif any(map(_UNIT.fullmatch, words)):
                owner.unit_column = name
            elif group.tag and any(map(_DESCRIPTION.fullmatch, words)):
                group.description = name
            elif any(map(_ROW_NUMBER.fullmatch, words)) or (
                not labels[name] and self._is_blank(name)
            ):
                group.unused += [name] * bool(labels[name])
            else:
                group.values.append(Values(name, self._labels(name), self.heading.units[name]))
        if group.tag:
            self._choose_values()
        else:
            self._attach_companions(known)
            if len(group.values) == 1 or not is_alone:
                self._name_from_above(is_alone)
        # Wonderware's Quality and QualityDetail only repeat its OPCQuality.
        for word, lesser in ("opc", "quality"), ("quality", "detail"):
            if best := [n for n in shared.quality if word in fold(n) and "detail" not in fold(n)]:
                shared.quality = [n for n in shared.quality if n in best or lesser not in fold(n)]
        for values in group.values:
            values.quality += shared.quality
            values.unit_column = values.unit_column or shared.unit_column

    def _words(self, name: str) -> list[str]:
        return [fold(label) for label in self.heading.labels[name]]

    def _labels(self, name: str) -> list[str]:
        number = name.removeprefix("column ")
        return self.heading.labels[name] or ([name, number] if number.isdecimal() else [name])

    def _is_blank(self, name: str) -> bool:
        """Of a column without a name: empty, or the row numbers that pandas writes."""
        texts, columns = self.table.text(name), self.table.columns
        is_outer = name == columns[0] or (name == columns[-1] and self.group.tag is not None)
        counts = is_outer and any(self.heading.labels.values()) and all(map(str.isdecimal, texts))
        return counts or not any(texts)

    def _grades(self, name: str, word: str) -> bool:
        return Grades(word).explains(self.table.coded(name)[1])

    def _tag_column(self, columns: Sequence[str]) -> str | None:
        table = self.table
        texts = [name for name in columns if not table.is_numeric(name)]
        named = [name for name in columns if any(map(_TAG.fullmatch, self._words(name)))]
        for name in dict.fromkeys([*named, *texts]):
            if any(map(self.knows, table.coded(name)[1][:5000])):
                return name
        has_value = any(_is_value(word) for name in columns for word in self._words(name))
        repeating = [n for n in named if n in texts or len(table.coded(n)[1]) < len(table)]
        repeating = [
            name
            for name in repeating
            if not all(map(_is_value, self._words(name))) or name in texts
        ]
        repeating.sort(key=lambda name: (name not in texts, -len(table.coded(name)[1])))
        if repeating or not has_value:
            return next(iter(repeating), None)
        free = [
            name
            for name in texts
            if table.sample(name)
            and not holds(table, name, is_date)
            and not any(_is_about(word) or _is_value(word) for word in self._words(name))
        ]
        return next(iter(free), None)

    def _choose_values(self) -> None:
        """A long export's one column of values; or several, each of which adds to the tag."""
        group, table = self.group, self.table
        named = [each for each in group.values if any(map(_is_value, each.labels))]
        named.sort(key=lambda each: fold(each.column).startswith(("int", "vvalue", "raw")))
        numeric = [
            each
            for each in group.values
            if table.is_numeric(each.column) and not re.search("time|date", each.column, re.I)
        ]
        kept = named[:1] or numeric
        if not kept:
            raise InputError(
                f'{table.path.name}: has tags in the column "{group.tag}", but no column "value"; '
                "give that name to the one with the readings"
            )
        if len(kept) == 1:
            label = next((each for each in kept[0].labels if split_unit(each)[1]), "")
            kept[0].unit, kept[0].labels = kept[0].unit or split_unit(label)[1], []
            whole = (each.column for each in named[1:] if fold(each.column).startswith("int"))
            kept[0].fallback = next(whole, None)
        group.unused += [
            e.column for e in group.values if e not in kept and e.column != kept[0].fallback
        ]
        group.values = kept

    def _attach_companions(self, known: set[str]) -> None:
        """Columns such as "PT-101 Quality" and "PT-101.Unit", beside "PT-101" or "PT-101.Value"."""
        owners: dict[str, Values] = {}
        for each in self.group.values:
            for label in list(each.labels):
                name, unit = split_unit(label)
                if (own := _OWN.fullmatch(name)) and _VALUE.fullmatch(own[2].lower()):
                    name = own[1]
                    each.labels.insert(0, f"{name} [{unit}]" if unit else name)
                owners.setdefault(fold(name), each)
        for each in list(self.group.values):
            own = _OWN.fullmatch(each.labels[0]) if each.labels else None
            owner = owners.get(fold(split_unit(own[1])[0])) if own else None
            if own and owner and owner is not each and each.column not in known:
                if _UNIT.fullmatch(own[2].lower()):
                    owner.unit_column = each.column
                elif self._grades(each.column, own[2].lower()):
                    owner.quality.append(each.column)
                else:
                    continue
                self.group.values.remove(each)

    def _name_from_above(self, is_alone: bool) -> None:
        """A column that is only called "Value" has its tag above its times, or is its file's."""
        above = [
            re.sub(
                r"[ ._:/-]+(time ?(stamp)?|zeit(stempel)?|date ?(time)?)$", "", label, flags=re.I
            )
            for label in self.heading.labels[self.group.time[0]]
            if not _TIME.fullmatch(fold(label))
        ]
        for each in self.group.values[:1]:
            is_bare = [
                _is_value(label) or label == each.column in self.table.unnamed
                for label in each.labels
            ]
            own = [label for label, bare in zip(each.labels, is_bare, strict=True) if not bare]
            if any(is_bare) and (is_alone or self.heading.labels[each.column] or above):
                own = own if self.heading.labels[each.column] else []
                units = (split_unit(label)[1] for label in each.labels if _is_value(label))
                each.unit = (
                    each.unit
                    or next(units, "")
                    or self.heading.units[self.group.time[0]] * (not is_alone)
                )
                is_told = any(map(self.knows, above)) or not is_alone
                stem = [self.table.path.stem] * is_alone
                each.labels = list(dict.fromkeys([*own, *above * is_told, *stem, *each.labels]))


def _is_value(label: str) -> bool:
    return bool(_VALUE.fullmatch(fold(split_unit(label)[0])))


def _is_about(word: str) -> bool:
    return is_quality(word) or bool(_UNIT.fullmatch(word) or _DESCRIPTION.fullmatch(word))
