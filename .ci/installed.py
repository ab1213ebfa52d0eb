"""Installs the project from a wheel and from its git URL, and runs it outside the checkout."""

import re
import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE, MODEL = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
PACKAGING = """
import importlib.resources, importlib.util, bssm_jax as bssm
assert "site-packages" in bssm.__file__
assert (importlib.resources.files(bssm) / "py.typed").is_file()
assert importlib.util.find_spec("matplotlib") is None
"""

with tempfile.TemporaryDirectory() as folder:
    venv.create(Path(folder, "env"), with_pip=True)

    def python(*args):
        subprocess.run([Path(folder, "env/bin/python"), *args], cwd=folder, check=True)

    python("-m", "pip", "wheel", "--quiet", "--no-deps", ROOT)
    (wheel,) = Path(folder).glob("*.whl")
    for source in [wheel, f"git+{ROOT.as_uri()}"] if (ROOT / ".git").exists() else [wheel]:
        python("-m", "pip", "install", "--quiet", source)
        python("-m", "bssm_jax")
        python("-c", EXAMPLE + PACKAGING)
        python("-m", "pip", "uninstall", "--quiet", "--yes", "bssm_jax")
    python("-m", "pip", "install", "--quiet", f"{wheel}[cvxpy]")
    python("-c", MODEL)
