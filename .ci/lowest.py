"""Print each requirement of the product and its extras, pinned to its lowest stated version."""

import re
import tomllib
from pathlib import Path

NOT_FOR_USERS = ("test", "dev", "recordings")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [
    names for key, names in project["optional-dependencies"].items() if key not in NOT_FOR_USERS
]
for requirement in project["dependencies"] + [name for names in extras for name in names]:
    found = re.fullmatch(r"([\w.-]+)(\[.*\])?>=([\w.]+)", requirement)
    if found is None:
        raise SystemExit(f"{requirement} must state its lowest version, as NAME>=VERSION")
    print(f"{found[1]}=={found[3]}")
