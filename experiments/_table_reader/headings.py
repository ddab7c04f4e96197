"""What the heading of a column in a table of runs usually means."""

import re
import unicodedata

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


def letters(heading: str) -> str:
    """A heading without its case, accents, separators and unit: "Run time (s)" gives "runtime"."""
    bare = re.sub(r"\s[(\[].*[)\]]$", "", heading)
    bare = re.sub(r"(?i)^f(\*|\(x\*\))$", "fopt", bare)  # The star is all that tells the optimum from f.
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare).casefold()))


def role_of(heading: str) -> str | None:
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(letters(heading))), None)
