import ast
import re

import tangentjax as tj

from . import known

STAGES = [
    "_core",
    "_target",
    "_readers",
    "_geometry",
    "_search",
    "_chain",
    "_posterior",
    "_projection",
    "_atlas",
    "_output",
    "_api",
    "_bilby",
    "examples",
]


def test_the_readme_example_runs_with_the_core_alone_and_changes_no_setting(tmp_path):
    example = re.search(r"```python\n(.*?)```", (known.ROOT / "README.md").read_text(), re.DOTALL)[1]
    before = """
import jax
settings = dict(jax.config.values)
import tangentjax
assert settings.items() <= jax.config.values.items()
"""
    after = """
import sys
extras = {"arviz", "blackjax", "corner", "emcee", "getdist", "matplotlib", "numpyro", "pandas"}
assert not extras & set(sys.modules)
"""
    assert len(example.splitlines()) <= 10
    assert "\nOK" in known.output_of(known.start_python(before + example + after, cwd=tmp_path))


def test_a_stage_imports_only_earlier_ones():
    for position, stage in enumerate(STAGES):
        for path in (known.ROOT / "tangentjax" / stage).glob("*.py"):
            imports = [
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert {node.module.split(".")[0] for node in imports if node.level == 2} <= set(
                STAGES[:position]
            ), path


def test_the_reference_names_everything_public():
    reference = (known.ROOT / "docs" / "api.md").read_text()
    members = [
        name
        for kind in (tj.Posterior, tj.Chain, tj.Target)
        for name in dir(kind)
        if not name.startswith(("_", "tree_"))
    ]
    assert [name for name in tj.__all__ + members if not re.search(rf"\b{name}\b", reference)] == []
