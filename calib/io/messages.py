"""What a reader tells its user, and how it compares their words with a file's."""

import json
import re
import unicodedata
from dataclasses import dataclass, field

_TOTAL = re.compile(
    r"((grand|sub) ?)?(total[es]?|totaal|totalt|sum|summe|gesamt|insgesamt|ensemble|overall|ogółem)"
    r"\b.*|.* (total|gesamt|insgesamt)|all|alle|tous|todos|tutti|both|both sexes|tous âges|"
    r"all[ _](ages?|age groups|persons|regions|areas)"
)


@dataclass
class Messages:
    """Notes say what was decided, warnings what may be wrong, objections what forbids a fit."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)

    def object(self, message: str) -> None:
        self.warnings.append(message)
        self.objections.append(message)


def option(word: str, value: object = True) -> str:
    """A selection word, as the command line and as a study file spell it."""
    flag = word.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{flag} ({word} = {json.dumps(value)})"
    typed = f'"{value}"' if re.search(r"[\s&|<>()#*?;]|^$", str(value)) else value
    return f"--{flag} {typed} ({word} = {json.dumps(value, ensure_ascii=False)})"


def fold(text: object) -> str:
    """Text with letter case, runs of spaces and Unicode spelling set aside."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def names_a_total(label: object) -> bool:
    return bool(_TOTAL.fullmatch(fold(label).strip(":*")))
