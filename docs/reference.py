"""Write api.md from the docstrings."""

import inspect
from pathlib import Path

import portabug as pb
from portabug._driver.solution import Stats, Step
from portabug.problems._lattice import Problem
from portabug.problems._plasma import Plasma
from portabug.problems._vlasov import VlasovPoisson
from portabug.problems._vlasov_spectral import SpectralVlasovPoisson

MADE_BY_THE_LIBRARY = [Stats, Step, Problem, VlasovPoisson, SpectralVlasovPoisson]
NOT_CALLED = [*MADE_BY_THE_LIBRARY, pb.Expression, pb.Solution, pb.operators.Operator]


def call(name, function):
    if function in NOT_CALLED or (inspect.isclass(function) and issubclass(function, Exception)):
        return name
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def entry(name, value):
    yield f"### `{call(name, value)}`\n\n{inspect.getdoc(value)}\n"
    owners = [value, Plasma] if value in (VlasovPoisson, SpectralVlasovPoisson) else [value]
    keys = dict.fromkeys(key for owner in owners if inspect.isclass(owner) for key in vars(owner))
    members = [key for key in keys if not key.startswith("_")]
    lines = []
    for key in members:
        member = getattr(value, key)
        if (inspect.isfunction(member) or inspect.isdatadescriptor(member)) and member.__doc__:
            title = call(key, member) if inspect.isfunction(member) else key
            lines.append(f"- `{title}`: {' '.join(member.__doc__.split())}\n")
    if lines:
        yield "".join(lines)


def text():
    blocks = ["# API reference\n\nWritten from the docstrings by `docs/reference.py`.\n"]
    for module in pb, pb.operators, pb.problems, pb.plot:
        blocks.append(f"## {module.__name__}\n\n{inspect.getdoc(module)}\n")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name.lower())):
            if not inspect.ismodule(value := getattr(module, name)):
                blocks += entry(name, value)
    blocks.append("## Returned objects\n\nTheir attributes are public; their classes are not.\n")
    for value in MADE_BY_THE_LIBRARY:
        blocks += entry(value.__name__, value)
    blocks.append("## portabug.backend\n\nSee [Adding a backend](backends.md#adding-a-backend).\n")
    return "\n".join(blocks)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(text(), encoding="utf-8")
