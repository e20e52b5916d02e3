import ast
import re

import tangentjax as tj

from . import known

STAGES = [
    "_core",
    "_tracing",
    "_target",
    "_readers",
    "_evaluation",
    "_geometry",
    "_search",
    "_chain",
    "_posterior",
    "_projection",
    "_proposal",
    "_surrogate",
    "_estimate",
    "_refinement",
    "_linear",
    "_transport",
    "_active",
    "_driver",
    "_output",
    "_api",
    "_bilby",
    "cobaya",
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


def imports_in(folder):
    for path in (known.ROOT / "tangentjax" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield path, node.module


def test_a_folder_imports_only_earlier_ones():
    assert {path.parent.name for path in known.ROOT.glob("tangentjax/*/__init__.py")} == set(STAGES)
    for position, stage in enumerate(STAGES):
        for path, module in imports_in(stage):
            assert not module.startswith("tangentjax") or module.split(".")[1] in STAGES[: position + 1], path


def test_traced_code_is_read_in_one_folder_and_nothing_private_is_used():
    for path in (known.ROOT / "tangentjax").rglob("*.py"):
        text = path.read_text()
        assert not re.search(r"jax\._src|xla_|XLA_FLAGS|compiler_options", text), path
        assert path.parent.name == "_tracing" or not re.search(r"\.(eqns|invars|outvars)\b", text), path


def test_the_reference_names_everything_public():
    reference = (known.ROOT / "docs" / "api.md").read_text()
    members = [
        name
        for kind in (tj.Posterior, tj.Chain, tj.Target)
        for name in dir(kind)
        if not name.startswith(("_", "tree_"))
    ]
    assert [name for name in tj.__all__ + members if not re.search(rf"\b{name}\b", reference)] == []
