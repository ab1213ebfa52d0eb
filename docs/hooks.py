"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import bssm_jax as bssm

ROOT = Path(__file__).resolve().parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/")


class Manual(griffe.Extension):
    """Shows only what is public, with the examples in docstrings as code."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M
            )

    def on_module_members(self, *, node, mod, **_):
        if mod.name in bssm.__all__ and node.obj is getattr(bssm, mod.name):
            for name in set(mod.members) - set(node.obj.__all__):
                mod.del_member(name)

    def on_class_members(self, *, node, cls, **_):
        """A field's default has no docstring of its own, and a set's methods are the solver's."""
        for name, value in vars(node.obj).items():
            shown = inspect.isroutine(value) or isinstance(value, (property, node.obj))
            internal = cls.name == "Simplex" and name != "__init__"
            if name in cls.members and (internal or not shown):
                cls.del_member(name)

    def on_function_instance(self, *, node, func, **_):
        func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None
            if parameter.name == "method" and inspect.isfunction(node.obj):
                parameter.default = str(parameter.default).replace(repr(bssm.BSSM()), "BSSM()")
