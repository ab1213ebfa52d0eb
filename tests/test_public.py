"""The public names are promised, and the layers import one way."""

import ast
import enum
import inspect
from pathlib import Path

import bssm_jax as bssm

ROOT = Path(__file__).resolve().parents[1]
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
    "plot",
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
        if (
            inspect.isclass(value)
            and not prefix
            and name
            not in {"BDCA", "BSSM", "DCA", "PLM", "Box", "ConvexSet", "Polyhedron", "Simplex"}
        ):
            for member, attribute in vars(value).items():
                if member[0] != "_" and isinstance(attribute, property):
                    yield f"{name}.{member}"
                elif member[0] != "_" and inspect.isfunction(attribute):
                    yield f"{name}.{member}{signature(attribute)}"


def public():
    lines = [line for name in bssm.__all__ for line in describe("", name, getattr(bssm, name))]
    return [*lines, "BSSM.paper" + signature(bssm.BSSM.paper)]


def test_names_and_signatures():
    """Users' programs depend on each of these lines. Add to them, and take nothing away."""
    assert public() == (ROOT / "tests/public.txt").read_text().splitlines()


def test_the_api_page_has_every_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = {line.split("(")[0].split(" ")[0].split(".")[-1] for line in public()}
    assert [name for name in names if name not in page] == []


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
