"""What the headings and labels in a table of results usually mean."""

import functools
import re
import unicodedata

import jaxsos
from jaxsos.experiments._text.wording import plain_label
from jaxsos.functions._registry import ENTRIES, canonical_name

SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|mean|average|avg\.?|median|(mean|average|avg\.?) ranks?|ranks?"
)
PROBLEM_COLUMN = re.compile(
    r"|#|no\.?|id|f|fun|func|name|(test )?(problem|function|benchmark|data ?set|instance)s?"
)

NAMING_ROLES = ("problem", "method", "dim")

_TAG = "s?(name|label|id|no|nr|num|number|index|idx)?"
_BEST = "(final|best|global|min|last|abs|absolute|optimal)*"
_ROLES = {
    "method": (
        "(method|algorithm|algo|alg|optimi[sz]er|solver|model|approach|technique|variant"
        f"|methode|metodo|verfahren|algorithmus|algorithme|algoritmo){_TAG}|算法"
    ),
    "problem": (
        "(test|benchmark)?(problem|function|func|fn|benchmark|dataset|instance|task|suite"
        f"|problema|probleme|funktion|fonction|funcion|funcao){_TAG}|(f|fun)(name|id|no|num)|函数"
    ),
    "dim": "(n|num|problem)?(dim|dimension|dimensionality)s?|(n|num)(var|variable)s?|vars|variables|d",
    "run": f"(n|id|random)?(run|trial|seed|rep|repeat|repetition|replicate|replication|lauf|essai){_TAG}",
    "one run": r"(run|trial|seed|rep)\d+",
    "violation": "(total|constraint)*(violation|viol|cv)s?",
    "feasible": "(is)?feasible",
    "error": f"{_BEST}(function)?(error|err|regret)s?(value|val)?",
    "value": (
        f"{_BEST}(fitness|fit|value|val|fun|fval|f|fx|y|obj|objective|objectivefunction|cost|loss|score|result"
        "|best|gbest|mean|average|median|worst|wert|valor|valeur)(value|val|best|min|fitness|error)?"
        "|functionvalue"
    ),
    "other": (
        r".*(time|seconds|elapsed|duration|evals|evaluations|nfev|iterations?|epochs?|generations?|std|stdev"
        r"|totarget)(s|ms|secs?|used|count)?|(max|n|num)?(fes|nfe|iters?)|secs?|cpu|sd|zeit|rank"
        r"|(pop|population)(size)?"
        r"|success|solved|status|budget|x\d*|unnamed\d*|index|id|no|row|optimum|fopt|bias|date|"
    ),
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}

_OF = "(of)?(function|objective)?(error|err|fitness|fit|value|val|cost|weight|fx?|fun|result|solution|score)?"
_DEVIATION = (
    "(std?|standard)?dev(iation)?|stdv?|sd|sigma|σ"
    "|stabw|standardabweichung|ecarttype|desviacion(estandar)?|标准差"
)
_STATISTICS = {
    "mean": (
        "(mean|average|avg|aver?|μ|mittelwert|moyenne|media|promedio|均值|平均值?)"
        f"(best)?{_OF}({_DEVIATION})?"
    ),
    "std": _DEVIATION,
    "median": "median[ae]?|med",
    "best": "best",
    "worst": "worst",
    "min": "min|minimum",
    "max": "max|maximum",
    "other": (
        "(mean|average|avg|ave|cpu|run)?(time|rank(ing)?|n?fes?|nfev|evals|evaluations|iterations)s?"
        "|p|pval(ue)?|h|sig(n|nificance)?|ttest|wilcoxon|sr|success(rate)?|var(iance)?|sem?|iqr|count"
    ),
}
_STATISTIC_PATTERNS = {kind: re.compile(f"{_OF}({words}){_OF}s?") for kind, words in _STATISTICS.items()}


@functools.lru_cache(maxsize=2**12)
def letters(heading: str) -> str:
    """A heading without its case, accents, separators and unit: "Run time (s)" gives "runtime"."""
    bare = re.sub(r"\s[(\[].*[)\]]$", "", heading)
    bare = re.sub(r"(?i)^f(\*|\(x\*\))$", "fopt", bare)  # The star is all that tells the optimum from f.
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare).casefold()))


def role_of(heading: str) -> str | None:
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(letters(heading))), None)


@functools.lru_cache(maxsize=2**12)
def statistic_of(label: str) -> str | None:
    """Which statistic of a method's results a label names. Times, ranks and tests are all "other"."""
    bare = letters(label)
    return next((kind for kind, pattern in _STATISTIC_PATTERNS.items() if pattern.fullmatch(bare)), None)


def looks_like_problem(label: str) -> bool:
    """True of labels such as "F3", "g06", "F1: Zakharov", "CEC2017 F5" and a built-in problem's name."""
    numbered = re.match(r"(?i)cec|([fg]|func(tion)?|problem)[ _]?\d+(?![a-z]|-[a-z])", label)
    return bool(numbered) or canonical_name(label) in ENTRIES


def looks_like_method(label: str) -> bool:
    return plain_label(label) in {*map(plain_label, jaxsos.methods()), "ga", "abc", "gwo", "woa"}
