"""Opening an SBML file, flattening its submodels, and refusing what odefit cannot follow."""

import gzip
import os
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.parsers import expat

from odefit.errors import DataError, ModelError
from odefit.files import read_whole

# libSBML reads by recursion, and ends the process beyond some depth. It nests the terms of a sum too.
MOST_NESTED, MOST_TERMS = 500, 5000
_PACKAGES = ("fbc", "qual", "multi", "spatial", "arrays", "distrib")


def extra(module: str) -> Any:
    """Import one of the packages that SBML and PEtab need."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading SBML and PEtab needs the package {module}. Install the extra `petab`: "
            'pip install "odefit[petab]", or pip install ".[petab]" in a checkout.'
        ) from None


def refusal(feature: str) -> ModelError:
    """The error for what is not supported."""
    return ModelError(f"The SBML model has {feature}, which odefit does not support. Rewrite it without.")


def opened(path: str | os.PathLike[str]) -> Any:
    """The document in a file, as one flat model."""
    sbml, path = extra("libsbml"), Path(path).expanduser()
    used = _surveyed(path, set())
    document = sbml.readSBMLFromFile(str(path.absolute()))
    errors = [error for error in _errors(document) if error.isFatal() or error.isXML()]
    if errors or document.getModel() is None:
        cause = f"line {errors[0].getLine()}: {errors[0].getShortMessage()}" if errors else "it has no model"
        raise DataError(f"{path} is not a sound SBML file ({cause}). Export it again.")
    for package in (name for name in _PACKAGES if name in used):
        raise refusal(f"the package {package!r}")
    if "comp" in used:
        options = sbml.ConversionProperties()
        for name, value in {"flatten comp": True, "performValidation": False, "leavePorts": False}.items():
            options.addOption(name, value)
        if document.convert(options) != sbml.LIBSBML_OPERATION_SUCCESS:
            cause = " ".join(" ".join(error.getMessage().split()) for error in _errors(document)[-1:])
            raise ModelError(f"The submodels of {path} (the package 'comp') cannot be flattened. {cause}")
    for feature in _unsupported(document.getModel()):
        raise refusal(feature)
    return document


def _errors(document: Any) -> list[Any]:
    errors = (document.getError(k) for k in range(document.getNumErrors()))
    return [error for error in errors if error.isFatal() or error.isError()]


def _surveyed(path: Path, seen: set[Path]) -> set[str]:
    """The packages whose elements a file and its submodels' files hold, having checked their depth."""
    content, parser = read_whole(path, "an SBML file"), expat.ParserCreate(namespace_separator=" ")
    children, packages, others = [0], set[str](), list[Path]()
    seen.add(path.resolve())

    def begin(name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        children[-1] += "MathML" in space
        children.append(0)
        if len(children) > MOST_NESTED or children[-2] > MOST_TERMS:
            raise ModelError(
                f"{path}, line {parser.CurrentLineNumber}: a formula is nested more than {MOST_NESTED} deep, or has "
                f"more than {MOST_TERMS} terms, which are odefit's limits. Simplify it."
            )
        # A package that is only declared changes nothing.
        if "/sbml/level3/" in space and not tag.startswith("listOf"):
            packages.add(space.split("/")[-2])
        if tag == "externalModelDefinition":
            others.extend(path.parent / v.removeprefix("file:") for k, v in attributes.items() if k.endswith("source"))

    parser.StartElementHandler, parser.EndElementHandler = begin, lambda _: children.pop()
    # libSBML words what is wrong with the XML.
    with suppress(expat.ExpatError, OSError, EOFError):
        parser.Parse(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content, True)
    for other in others:
        if other.is_file() and other.resolve() not in seen:
            packages |= _surveyed(other, seen)
    return packages


def _unsupported(model: Any) -> Iterator[str]:
    written = extra("libsbml").formulaToL3String
    for rule in model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            yield f"an algebraic rule (0 = {written(rule.getMath())})"
    yield from (f"the fast reaction {r.getId()!r}" for r in model.getListOfReactions() if r.getFast())
    yield from (f"a constraint ({written(c.getMath())})" for c in model.getListOfConstraints() if c.isSetMath())
    for event in model.getListOfEvents():
        for word, part in (("delay", event.getDelay()), ("priority", event.getPriority())):
            if part is not None and part.isSetMath():
                yield f"a {word} in the event {event.getId()!r}"
