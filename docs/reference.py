"""Write api.md from the docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import portabug as pb
from portabug._driver.solution import Stats, Step
from portabug.problems._lattice import Problem
from portabug.problems._plasma import Plasma
from portabug.problems._vlasov import VlasovPoisson
from portabug.problems._vlasov_spectral import SpectralVlasovPoisson

MADE_BY_THE_LIBRARY = [Stats, Step, Problem, VlasovPoisson, SpectralVlasovPoisson]
NOT_CALLED = [*MADE_BY_THE_LIBRARY, pb.Expression, pb.Method, pb.Solution, pb.operators.Operator]


def call(name, function):
    if function in NOT_CALLED or (inspect.isclass(function) and issubclass(function, Exception)):
        return name
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def markdown(docstring):
    """A docstring with SciPy's sections, as Markdown."""
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", docstring)
    blocks = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            blocks.append(re.sub(r"(?ms)^(>>>.*)", r"```pycon\n\1\n```", body))
            continue
        items = []
        for head, text in re.findall(r"(?m)^(\S.*)((?:\n .*)*)", body):
            name, _, kind = head.partition(" : ")
            label = f"`{name}` ({kind})" if kind else f"`{name}`" * ("*" in name) or name
            items.append(f"- {label}{': ' * bool(text)}{' '.join(text.split())}")
        blocks.append(f"**{title}**\n\n" + "\n".join(items))
    return "\n\n".join(blocks)


def members(value):
    """The documented methods and properties that a class adds."""
    owners = [value, Plasma] if value in (VlasovPoisson, SpectralVlasovPoisson) else [value]
    keys = dict.fromkeys(key for owner in owners if inspect.isclass(owner) for key in vars(owner))
    for key in keys:
        member = getattr(value, key, None)
        is_attribute = isinstance(member, property | cached_property)
        if key[0] != "_" and (inspect.isfunction(member) or is_attribute) and member.__doc__:
            yield key, member


def documented():
    """Each heading of the reference, with the names and objects under it."""
    for module in pb, pb.operators, pb.problems, pb.plot:
        names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name.lower()))
        values = {name: getattr(module, name) for name in names}
        values = {name: value for name, value in values.items() if not inspect.ismodule(value)}
        yield f"## {module.__name__}\n\n{inspect.getdoc(module)}\n", values
    heading = "## Returned objects\n\nTheir attributes are public; their classes are not.\n"
    yield heading, {value.__name__: value for value in MADE_BY_THE_LIBRARY}


def entry(name, value):
    yield f"### `{call(name, value)}`\n\n{markdown(inspect.getdoc(value))}\n"
    methods = {key: member for key, member in members(value) if inspect.isfunction(member)}
    if attributes := [pair for pair in members(value) if pair[0] not in methods]:
        yield "".join(f"- `{key}`: {member.__doc__}\n" for key, member in attributes)
    for key, method in methods.items():
        yield f"#### `{call(f'{name}.{key}', method)}`\n\n{markdown(inspect.getdoc(method))}\n"


def text():
    blocks = [
        "# API reference\n\nWritten from the docstrings by `docs/reference.py`. "
        "The examples assume `import numpy as np` and `import portabug as pb`.\n"
    ]
    for heading, values in documented():
        blocks += [heading, *(block for pair in values.items() for block in entry(*pair))]
    blocks.append("## portabug.backend\n\nSee [Adding a backend](backends.md#adding-a-backend).\n")
    return "\n".join(blocks)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(text(), encoding="utf-8")
