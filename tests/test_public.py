"""The public names are promised, and the layers import one way."""

import ast
import enum
import inspect
import itertools
import re
from pathlib import Path

import pytest

import bssm_jax as bssm
from bssm_jax import cvxpy, estimators

ROOT = Path(__file__).resolve().parents[1]
# Their methods are for the solver to call.
PARTS = {"BDCA", "BSSM", "DCA", "PLM", "GroupL2", "L1", "Prox"}
PARTS |= {"Box", "ConvexSet", "Nonlinear", "Polyhedron", "Semidefinite", "Simplex"}
LAYERS = [
    "_base",
    "results",
    "_objective",
    "constraints",
    "methods",
    "_engine",
    "_derivatives",
    "_schedules",
    "_api",
    "problems theory",
    "cvxpy estimators plot",
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = str(inspect.Signature(bare))
    return text.replace(repr(bssm.BSSM()), "BSSM()").replace("<factory>", "...")


def describe(prefix, name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.", member, getattr(value, member))
    elif inspect.isclass(value) and issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    else:
        yield prefix + name + ("" if value is bssm.State else signature(value))
        if inspect.isclass(value) and not prefix and name not in PARTS:
            for member, attribute in vars(value).items():
                if member[0] != "_" and isinstance(attribute, property):
                    yield f"{name}.{member}"
                elif member[0] != "_" and inspect.isfunction(attribute):
                    yield f"{name}.{member}{signature(attribute)}"


def public():
    lines = [line for name in bssm.__all__ for line in describe("", name, getattr(bssm, name))]
    makers = [
        f"BSSM.{name}{signature(getattr(bssm.BSSM, name))}" for name in ("paper", "nonsmooth")
    ]
    return lines + makers + [*describe("", "estimators", estimators), *describe("", "cvxpy", cvxpy)]


def test_names_and_signatures():
    """Users' programs depend on each of these lines. Add to them, and take nothing away."""
    assert public() == (ROOT / "tests/public.txt").read_text().splitlines()


def parameters(line):
    """The name, the parameters that may be positional, and all of them with their defaults."""
    name, _, rest = line.partition("(")
    items = re.split(r", (?![^(]*\))", rest[:-1])
    positional = [item.split("=")[0] for item in itertools.takewhile(lambda i: i != "*", items)]
    return name, positional, dict(item.partition("=")[::2] for item in items)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0"])
def test_every_call_of_an_earlier_release_still_binds(version):
    today = {name: rest for name, *rest in map(parameters, public())}
    for line in (ROOT / f"tests/public-{version}.txt").read_text().splitlines():
        name, positional, defaults = parameters(line)
        assert today[name][0] == positional
        for parameter, default in today[name][1].items():
            if parameter in defaults:
                assert default == defaults.pop(parameter) or not line.count(f"{parameter}=")
            else:
                assert default or parameter == "*"
        assert not defaults


def test_the_api_page_has_every_name():
    entries = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(entries) == sorted(bssm.__all__ + estimators.__all__ + cvxpy.__all__)


def test_imports_go_one_way_and_stay_out_of_private_jax():
    level = {name: i for i, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "bssm_jax").rglob("*.py"):
        source = path.read_text("utf-8")
        own = path.relative_to(ROOT / "bssm_jax").parts[0].removesuffix(".py")
        assert "._src" not in source and "config.update" not in source
        for node in ast.walk(ast.parse(source)):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("bssm_jax")
                and own in level
            ):
                for other in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert other == own or level[other] < level[own], (path, other)
        assert own in level or own in ("__init__", "__main__")
