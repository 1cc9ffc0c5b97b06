"""How the options of side files are named and parsed, as query parameters and as flags alike.

A side file's option goes by its own name, as in `since`, or with the file's name before it, as in
`incidents_since`. The long form is needed where the operation has an option of the same name, or where
two of the files that were given do.
"""

import difflib
from collections.abc import Collection, Iterable
from typing import TypeVar

from pydantic.fields import FieldInfo

from app.operations.files import SIDE_FILES, SideFileKind
from app.options.base import AMERICAN_SPELLINGS, Options
from app.options.files import ReadOptions
from app.options.fit import FitOptions
from solver.errors import ApportionError, Invalid

Chosen = TypeVar("Chosen", bound=Options)
Pairs = list[tuple[str, str]]


def side_files(model: type[Options]) -> dict[str, SideFileKind]:
    """The side files of an operation whose options are `model`, by name."""
    if issubclass(model, FitOptions):  # Its main file is the request log.
        return {name: kind for name, kind in SIDE_FILES.items() if name != "requests"}
    return dict(SIDE_FILES) if issubclass(model, ReadOptions) else {}


def side_fields(model: type[Options]) -> dict[str, dict[str, FieldInfo]]:
    """For each side file, its options under the names that help and OpenAPI list. No name is listed twice."""
    taken = {*model.model_fields, *SIDE_FILES}
    listed: dict[str, dict[str, FieldInfo]] = {}
    for file, kind in side_files(model).items():
        fields = listed[file] = {}
        for name, field in kind.options.model_fields.items():
            if name not in taken:
                fields[name] = field
            if name in taken or len(_owners(model, name)) > 1:
                fields[f"{file}_{name}"] = field
            taken.add(name)
    return listed


def parse_options(
    model: type[Chosen], pairs: Iterable[tuple[str, str]], given: Collection[str]
) -> tuple[Chosen, dict[str, Options]]:
    """The operation's own options, and those of each side file that was given.

    Args:
        model: The operation's options.
        pairs: Names and values, as in a query string.
        given: The names of the side files that came with the question.

    Raises:
        Invalid: An option is unknown or wrong, belongs to a file that was not given, or could mean two.
    """
    own, others = _separate(model, pairs)
    options = model.parse_pairs(own)
    by_file: dict[str, Pairs] = {file: [] for file in given}
    spellings = {}
    for name, value in others:
        file, option = _owner(model, name, given)
        by_file[file].append((option, value))
        spellings[file, option] = name
    parsed = {}
    for file, its_pairs in by_file.items():
        try:
            parsed[file] = SIDE_FILES[file].options.parse_pairs(its_pairs)
        except ApportionError as refusal:
            field = refusal.facts.get("field", "")
            raise type(refusal)(
                f"For the {file} file: {refusal.detail}", field=spellings.get((file, field), field)
            ) from None
    return options, parsed


def own_options(model: type[Chosen], pairs: Iterable[tuple[str, str]]) -> Chosen:
    """The operation's options alone, so that a mistake is refused before any file is read."""
    return model.parse_pairs(_separate(model, pairs)[0])


def _owners(model: type[Options], name: str) -> dict[str, str]:
    """Each side file that has an option that `name` could mean, with that option."""
    return {
        file: option
        for file, kind in side_files(model).items()
        for option in kind.options.model_fields
        if name in (option, f"{file}_{option}")
    }


def _separate(model: type[Options], pairs: Iterable[tuple[str, str]]) -> tuple[Pairs, Pairs]:
    """The operation's pairs, and the side files'."""
    own: Pairs = []
    others: Pairs = []
    for name, value in pairs:
        if AMERICAN_SPELLINGS.get(name, name) in model.model_fields:
            own.append((name, value))
        elif _owners(model, name):
            others.append((name, value))
        else:
            _refuse_if_meant_for_a_side_file(model, name[:80])
            own.append((name, value))  # The model words the refusal.
    return own, others


def _refuse_if_meant_for_a_side_file(model: type[Options], name: str) -> None:
    if name in side_files(model):
        raise Invalid(
            f"{name} is a file, not an option. Send it as a part of multipart/form-data.", field=name
        )
    listed = [each for fields in side_fields(model).values() for each in fields]
    nearest = difflib.get_close_matches(name.lower(), [*model.model_fields, *listed], n=1)
    if nearest and nearest[0] in listed:
        raise Invalid(f"Unknown option {name!r}. Did you mean {nearest[0]!r}?", field=name)


def _owner(model: type[Options], name: str, given: Collection[str]) -> tuple[str, str]:
    owners = _owners(model, name)
    present = [file for file in owners if file in given]
    if not present:
        flags = " or ".join(f"--{file} FILE" for file in owners)
        raise Invalid(
            f"The option {name} describes a side file, so it needs {flags} "
            f"(over HTTP, the part {' or '.join(owners)}).",
            field=name,
        )
    if len(present) > 1:
        choices = " or ".join(f"{file}_{name}" for file in present)
        raise Invalid(f"The option {name} could describe more than one file. Write {choices}.", field=name)
    return present[0], owners[present[0]]
