"""Each layer of the package imports only those below it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import sklearn_csgp

LAYERS = [
    {"_utils"},
    {"kernels"},
    {"_covariance"},
    {"_linalg"},
    {"features", "_basis"},
    {"_inference"},
    {"_model"},
    {"_predict"},
    {"_selection"},
    {"_variances"},
    {"_fit"},
    {"regressor"},
    {"_calibration", "_design", "_structure"},
    {"calibration"},
    {"datasets", "design", "inspection", "metrics", "plots", "sensitivity", "__init__"},
]


def test_imports_go_downwards():
    root, upwards = Path(sklearn_csgp.__file__).parent, []
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    for file in root.rglob("*.py"):
        parts = file.relative_to(root.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                if level[name.split(".")[1]] > level[parts[1]]:
                    upwards.append(f"{'.'.join(parts)} imports {name}")
    assert not upwards
