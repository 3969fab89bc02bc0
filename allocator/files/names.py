"""What a column's name says about its content, in the words that common exports use.

A name is only a hint. Whoever relies on one also checks the values, and says what it took.
"""

import re
import unicodedata
from collections.abc import Sequence

# "COUNT(DISTINCT e.user_id)" and a pivot table's "Count of user_id" count users, and are no ids.
_COUNT_OF_IDS = re.compile(
    r"(?:distinct )?count (?:of )?(?:distinct )?(?:\w\w? )?(.+?)(?: pseudo)? id|count (?:star|1)"
)


def words(name: str) -> str:
    """The name as plain words: "Conv. rate (%)" and "convRate %" are both "conv rate %"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    plain = " ".join(re.findall(r"[^\W\d_]+|\d+|%", spaced.casefold()))
    if counted := _COUNT_OF_IDS.fullmatch(plain):
        return f"count of {counted[1]}s" if counted[1] else "count"
    return plain


class Hint:
    """Some words, as alternatives of a regular expression, that give a name a meaning."""

    def __init__(self, *alternatives: str) -> None:
        self._pattern = re.compile(rf"(?<!\S)(?:{'|'.join(alternatives)})(?!\S)")

    def within(self, name: str) -> bool:
        return bool(self._pattern.search(words(name)))

    def matches(self, name: str) -> bool:
        """Whether the name says this and nothing more."""
        return bool(self._pattern.fullmatch(words(name)))


def rank(name: str, hints: Sequence[Hint]) -> int | None:
    """The place of the first hint that is within the name."""
    return next((place for place, hint in enumerate(hints) if hint.within(name)), None)


_ID = r"(?:id|uuid|guid|key|hash|no|nr|number|code|token)"
PERSON = Hint(
    r"(?:\w+ )?(?:visitor|user|customer|client|member|subscriber|recipient|contact|person|player"
    rf"|participant|account|device|cookie|anonymous|anon|distinct|shopper)(?: pseudo)? ?{_ID}",
    "visitor|user|customer|subscriber|recipient|participant|cookie|uid|username",
    "e ?mail(?: address)?",
)
ID = Hint(rf"(?:\w+ )*{_ID}|index|row|unnamed \d+")

_OF = (
    r"(?:(?:total|unique|active|exposed|assigned|cumulative|cum|daily|n|num|number|no|count|of) )*"
)
_COUNTED = r"(?: (?:count|total|exposed|assigned|cumulative|cum))?"
TRIALS = tuple(
    Hint(f"{_OF}(?:{nouns}){_COUNTED}")
    for nouns in (
        "(?:visitor|user|customer|participant|subject|unit|trial|observation|exposure)s|people"
        "|(?:visitor|user|row) count|besucher|nutzer|visiteurs|utilisateurs|visitantes|usuarios"
        "|n|count|cnt|total|sample size|size|freq|frequency count|exposed",
        "(?:emails )?delivered|(?:successful )?deliveries",
        "(?:emails )?sent|sends|recipients",
        "sessions|visits|entrances|sitzungen|traffic",
        "reach",
        r"impressions?|impr|imps|impressionen|(?:page ?)?views|tries|attempts|ab|at bats",
    )
)
"""Names of a count of chances to convert, from the nearest to a count of people on."""
PEOPLE_RANKS = 3
"""This many of the first `TRIALS` count people, so they cannot describe a single visitor."""

HARM = Hint(
    r"unsub\w*|opt(?:ed)? ?outs?|bounce[ds]?|churn\w*|cancel\w*|refund\w*|complain\w*|spam|abuse",
    r"errors?|crash\w*|fail\w*|abandon\w*|uninstall\w*|chargebacks?|fraud\w*",
    "drop(?:ped)? ?(?:off|out)s?|abmeldungen|abgemeldet",
    r"latency|load(?:ing)? (?:time|ms|seconds)|(?:response|wait) time|time to \w+",
)
NEGATION = Hint(r"not?|non|without|free|didn t|un(?:converted|clicked)|nonconver\w+")
CLICK = Hint(r"click(?:s|ed|throughs?)?|klicks?|geklickt|clics?|taps?|tapped|ctr")
MONEY = Hint(
    "revenue|spend|spent|amount|gmv|profit|income|umsatz|price|cost|budget|usd|eur|gbp|sales",
    r"\w+ value|value \w+",
)
OUTCOMES = (
    Hint(
        r"conver(?:t|ts|ted|ters|sions?|siones)|conv|cvr|kon?vers\w+|konvertiert|key events?",
        r"purchas\w+|bought|buy(?:s|ers)?|orders?|ordered|transactions?|paid|payments?|checkouts?",
        r"sign(?:ed)? ?ups?|subscri(?:bed|ptions?)|regist(?:ered|rations?)|enroll?(?:ed|ments?)",
        r"book(?:ed|ings?)|leads|install(?:s|ed)?|donat\w+|upgrad\w+|activat\w+|complet\w+",
        r"retention|retained|success(?:es)?|results?|outcome|goals?|respon(?:se|ses|ded)|hits",
        "käufe|gekauft|bestellungen|achats|compras|^value$|^h$",
    ),
    CLICK,
    MONEY,
    Hint("open(?:s|ed)?|visit(?:ed)?|engaged|engagements?|add(?:ed|s)? to carts?"),
    HARM,
)
"""Names of outcomes, from the likeliest to be a test's primary goal on."""
COVARIATE = Hint(
    "age|alter|gender|sex|male|female|tenure|income|zip|postcode|postal|country|region|city|weight",
    "mobile|desktop|device|browser|platform|os|new|newbie|returning|segment|cohort|tier|plan",
    "source|channel|medium|language|locale|status",
    "hour|weekday|dow|month|year|week|day$|date|timestamp|ts|^time$",
)
EARLIER = Hint("pre|prior|previous|prev|past|before|baseline|history|historical|recency")
RATE = Hint("rate|ratio|ctr|cvr|cr|%|percent(?:age)?|pct")
PERCENT = Hint("%|percent(?:age)?|pct")
DERIVED = Hint("avg|average|mean|median|per|cpc|cpm|cpa|roas|frequency|position|score|share|rank")
MEAN = Hint("mean|avg|average")
SD = Hint("sd|std|stdev|stddev|std dev|stddev samp|standard deviation")
QUALIFIER = Hint("total|unique|active|returning|daily|cumulative|all|paid|organic")
FAILURES = Hint(
    r"(?:not?|non|did not|didn t)(?: \w+)?|nonconver\w+|unconverted|fail(?:ure)?s|failed|misses"
)
"""Names of a count of those who did not convert."""
CUMULATIVE = Hint("cumulative|cum|cumul|running|to date")

_WHEN = "date|time|timestamp|datetime|day|ts|dt|week|hour|at|on|datum|tag|fecha|jour|starts?"
_ARRIVAL = (
    "assigned|assignment|exposed|exposure|first|seen|visit|event|created|entered|entry|enrolled"
    r"|session|reporting|report|sent|send|test|utc|local|nth|index|of|ms|\d+"
)
ARRIVAL_TIME = Hint(
    f"(?:(?:{_ARRIVAL}) )*(?:{_WHEN}|first (?:seen|exposure|exposed))(?: (?:{_WHEN}|{_ARRIVAL}))*"
)
"""When a visitor entered a test, unlike the time of an outcome or of a later visit."""

LABELS = (
    Hint(
        r"(?:ad|creative|candidate|variant|variation)(?: name| id)?",
        r"headline(?: \d)?|subject(?: line)?",
    ),
    Hint("name|title|label|id|keyword|anzeige"),
    Hint("(?:ad set|ad group|campaign)(?: name| id)?"),
)
"""Names of a column that says which candidate a row is about, from the most exact on."""


def lower_is_better(name: str) -> bool:
    return HARM.within(name) != NEGATION.within(name) and (
        HARM.within(name) or rank(name, OUTCOMES) is not None
    )


def trials_rank(name: str) -> int | None:
    return next((place for place, hint in enumerate(TRIALS) if hint.matches(name)), None)


def outcome_rank(name: str) -> int | None:
    """How likely a column of this name is to be the primary goal; None if it names no outcome."""
    if EARLIER.within(name) or ID.matches(name) or trials_rank(name) is not None:
        return None
    for hint in (HARM, MONEY):  # "Cancelled orders" and "order value" are not conversions.
        if hint.within(name):
            return OUTCOMES.index(hint)
    return rank(name, OUTCOMES)


def counts_successes(name: str) -> bool:
    """Whether a column of this name could count the visitors who did something."""
    measured = any(hint.within(name) for hint in (RATE, DERIVED, SD))
    is_money = MONEY.within(name) and words(name) != "sales"
    return outcome_rank(name) is not None and not measured and not is_money
