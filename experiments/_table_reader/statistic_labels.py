"""A line of labels such as Best, Mean, Std, Best, Mean, Std, which may run down a table or across it."""

import re
from collections import Counter
from collections.abc import Sequence

from jaxsos.experiments._table_reader.cells import Grid
from jaxsos.experiments._table_reader.headings import statistic_of
from jaxsos.experiments._table_reader.totals import is_total

# Where a name and its statistic may meet: at a separator, or in one word such as "SOSmean" or "stdDE".
_GAP = re.compile(
    r"[\s_\-.:,(\[]+|(?<=\w)(?=(?i:mean|avg|std|best|worst)$)|(?:(?<=^[Mm]ean)|(?<=^[Ss]td))(?=[A-Z])"
)


def is_main(label: str) -> bool:
    """Whether a label names a statistic of the results themselves, as opposed to a time, a rank or a test."""
    return statistic_of(label) not in (None, "other")


def same_label(label: str, wanted: str | None) -> bool:
    return wanted is not None and label.casefold().strip(" .:") == wanted.casefold().strip(" .:") != ""


def _kind(label: str) -> str:
    """What the spellings of one statistic have in common."""
    return (statistic_of(label) if is_main(label) else None) or label.casefold()


def are_statistics(labels: Sequence[str], wanted: str | None) -> bool:
    """Whether some statistic recurs, and the other labels are mostly statistics too, or all recur."""
    counts = Counter(map(_kind, filter(None, labels)))
    if not any(count > 1 and (is_main(kind) or same_label(kind, wanted)) for kind, count in counts.items()):
        return False
    known = sum(count for kind, count in counts.items() if statistic_of(kind) or same_label(kind, wanted))
    # In a table of runs with a Mean row under each group, the methods' names recur too, but more often.
    most = max(count for kind, count in counts.items() if is_main(kind) or same_label(kind, wanted))
    recur_alike = all(1 < count <= most or is_total(kind) for kind, count in counts.items())
    return 2 * known > counts.total() or recur_alike


def choose(labels: Sequence[str], wanted: str | None) -> list[int]:
    """The places of the statistic to compare: the one that is wanted, or else the mean, or the only one."""
    kinds = [_kind(label) for label in labels]
    present = set(kinds) - {""}
    default = present.pop() if len(present) == 1 and "std" not in present else "mean"
    kind = _kind(wanted) if wanted else default
    chosen = [i for i, label in enumerate(labels) if same_label(label, wanted)]
    if chosen := chosen or [i for i, found in enumerate(kinds) if found == kind]:
        return chosen
    listed = ", ".join(map(repr, list(dict.fromkeys(filter(None, labels)))[:10]))
    raise ValueError(
        f"its statistics are {listed}, with no {wanted or 'mean'!r}; name the one to compare with --statistic"
    )


def refuse_gaps(labels: Sequence[str], names: Sequence[str], chosen: Sequence[int], part: str) -> None:
    """A problem or a method that lacks the chosen statistic must not vanish from the comparison."""
    counts = Counter(_kind(label) for label in labels if is_main(label))
    have = {names[index] for index in chosen}
    lacking = [name for label, name in zip(labels, names, strict=True) if is_main(label) and name not in have]
    lacking = [name for name in lacking if not is_total(name)]
    # If every statistic comes equally often, none is missing: one name is written over two cells, as "F1"
    # and then "Sphere".
    if lacking and set(counts.values()) != {len(chosen)}:
        raise ValueError(
            f"{lacking[0]!r} has no {part} labelled {labels[chosen[0]]!r}; add one, or name a statistic that "
            "all have with --statistic"
        )


def noted(grid: Grid, labels: Sequence[str], chosen: Sequence[int], where: str) -> Grid:
    """The grid with a note of which statistic was kept. `where` is "rows" or "columns"."""
    kept = dict.fromkeys(labels[index] for index in chosen)
    others = ", ".join(repr(label) for label in dict.fromkeys(labels) if label and label not in kept)
    note = f"only the {where} labelled {' or '.join(map(repr, kept))} are compared"
    return grid._replace(statistic=next(iter(kept)), note=f"{note}, not {others}" if others else note)


def spread_names(labels: Sequence[str], names: Sequence[str]) -> list[str]:
    """Fill the gaps that merged cells leave in `names`.

    The labels recur in blocks, such as Best, Mean, Std. If the first block starts with its name, each name
    holds until the next. Otherwise names are centred, and each covers the block that it stands in.
    """
    counts = Counter(map(_kind, filter(None, labels)))
    blocks: list[dict[str, int]] = []  # The place of each label.
    for index, kind in enumerate(map(_kind, labels)):
        if counts[kind] > 1:
            if not blocks or kind in blocks[-1] or kind == next(iter(blocks[0])):
                blocks.append({})
            blocks[-1][kind] = index
    filled = list(names)
    names_come_first = bool(next((name for label, name in zip(labels, names, strict=True) if label), ""))
    for block in () if names_come_first else blocks:
        name = next(filter(None, (names[index] for index in block.values())), "")
        for index in block.values():
            filled[index] = filled[index] or name
    for index in range(1, len(filled)):
        filled[index] = filled[index] or filled[index - 1]
    return filled


def split_label(text: str, wanted: str | None = None) -> tuple[str, str]:
    """("DE", "std") for "DE std", "DE (std)", "std_DE" or "Std (DE)". With no statistic, (`text`, "")."""
    cuts = [(text[: gap.start()], text[gap.end() :]) for gap in _GAP.finditer(text)]
    for name, label in [*cuts, *((tail, head) for head, tail in reversed(cuts))]:
        name, label = (part if "(" in part else part.rstrip(")]") for part in (name, label))
        if name and "(" not in label and (statistic_of(label) or same_label(label, wanted)):
            return name, label
    return text, ""


def split_labels(texts: Sequence[str], wanted: str | None) -> list[tuple[str, str]]:
    """`split_label` of each. If `wanted` is an unknown word, the names that it reveals split the others."""
    parts = [split_label(text, wanted) for text in texts]
    if wanted is None or statistic_of(wanted) or not (names := {name for name, label in parts if label}):
        return parts
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    patterns = rf"(?P<name>{known})[\W_]+(?P<label>.+?)\)?", rf"(?P<label>.+?)[\W_]+(?P<name>{known})\)?"
    for index, (text, label) in enumerate(parts):
        if not label and (match := re.fullmatch(patterns[0], text) or re.fullmatch(patterns[1], text)):
            parts[index] = match["name"], match["label"]
    return parts
