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
    """Shows the examples in docstrings as code, and each default as it is written."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M
            )

    def on_function_instance(self, *, node, func, **_):
        func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None
            if parameter.name == "method" and inspect.isfunction(node.obj):
                parameter.default = str(parameter.default).replace(repr(bssm.BSSM()), "BSSM()")
