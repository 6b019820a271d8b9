"""The usual names of columns, as `simplified` writes them."""

import re

from odefit.data.names import simplified

_UNITS = "s|sec|secs|seconds?|min|mins|minutes?|h|hr|hrs|hours?|d|days?|wk|weeks?|months?|y|yr|yrs|years?"
_TIME = re.compile(
    r"t|times?|time ?points?|time ?stamp|date|date ?time|sec|seconds?|minutes?|hr|hrs|hours?|days?|weeks?|"
    rf"months?|yr|years?|(time|t)[ ./,-]+(in )?({_UNITS})"
)
_LIKE_TIME = re.compile(
    r"(\w+ )?(time|date|days?|hours?|weeks?|years?)( .+)?|elapsed.*|age|min|dpi|hpi|generation|zeit|tag|jahr|"
    r"datum|temps|jour|année|tiempo|día|año"
)
_EXPERIMENT = re.compile(
    r"(experiment|exp|expt|mouse|mice|subject|patient|animal|individual|participant|donor|rat|"
    r"culture)([ .-]?(id|no|nr|number|name|#)\.?)?"
)
_LIKE_EXPERIMENT = re.compile(
    r"(id|condition|run|trial|series|well|flask|reactor|plot|site|batch|treatment|group|dataset)([ .-]?(id|no|"
    r"nr|number|name)\.?)?"
)
REPLICATE = re.compile(r"((technical|biological|tech|bio) )?(replicate|rep|repeat|repetition)( ?(id|no|nr|number))?")
REMARK = re.compile(
    r"(sample|tube|vial|plate|lot|row|record)([ .-]?(id|no|nr|number|name)\.?)?|.*\b(id|notes?|comments?|"
    r"remarks?|label|operator|code)|index|unnamed: \d+"
)
OBSERVABLE = re.compile(
    r"(observable|variable|species|taxon|taxa|analyte|compound|otu|asv|genus|gene|state|quantity|name|measure|"
    r"readout)( ?(id|name))?"
)
VALUE = re.compile(
    r"values?|measurements?|measured|observed|observation|abundance|counts?|concentration|conc|amount|result|level|dv|y"
)
_SD = r"sd|s\.d\.|std|st\.? ?dev\.?|std\.? ?dev\.?|standard deviation"
SD = re.compile(_SD)
SD_OF = re.compile(
    rf"(?P<before>.+?)[ _.:(\[-]+(?:{_SD})[)\]]?(?: ?[(\[].*[)\]])?|(?:{_SD})[ _.:(\[-]+(?P<after>.+?)[)\]]?",
    re.IGNORECASE,
)
SUMMARY = re.compile(rf"(grand )?total|sum|mean|average|avg|median|min|max|n|{_SD}")


def time_rank(header: str) -> int:
    """2 for a usual name of time, 1 for one that may be, and otherwise 0. A capital T is often a cell type."""
    name = simplified(header)
    return (
        (1 if name == "t" and header.startswith("T") else 2)
        if _TIME.fullmatch(name)
        else int(bool(_LIKE_TIME.fullmatch(name)))
    )


def experiment_rank(header: str) -> int:
    """3 for "experiment", 2 for another usual name, 1 for one that may be, and otherwise 0."""
    name = simplified(header)
    return (
        3 if name == "experiment" else 2 if _EXPERIMENT.fullmatch(name) else int(bool(_LIKE_EXPERIMENT.fullmatch(name)))
    )
