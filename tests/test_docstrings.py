"""Every public name is documented in NumPy's style, and every example in a docstring runs."""

import ast
import doctest
import inspect
import pydoc
import re
from importlib import import_module
from pathlib import Path

import pytest

import cortigrasp as cg

PACKAGE = Path(cg.__file__).parent
PUBLIC = [name for name in cg.__all__ if not name.startswith("_")]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in PACKAGE.rglob("*.py")
    if re.search(r"^ *>>> ", path.read_text(encoding="utf-8"), re.MULTILINE)
)
REFERENCE = (Path(__file__).parents[1] / "docs/api.md").read_text()
ESTIMATOR_METHODS = ["fit", "predict", "predict_proba", "decision_function", "save"]


def section(documented, title):
    """Return the names that a docstring's section describes."""
    text = inspect.getdoc(documented) or ""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.MULTILINE | re.DOTALL)
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", found[1], re.MULTILINE) if found else []
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def undocumented_parameters(function, described):
    return set(inspect.signature(function).parameters) - {"self"} - described


def public_methods(name):
    """Return the methods that the reference lists, and those of an estimator."""
    listed = re.search(rf"autoclass:: {name}\n +:members: (.*)", REFERENCE)
    names = set(listed[1].split(", ")) if listed else set()
    return sorted(names | {method for method in ESTIMATOR_METHODS if hasattr(getattr(cg, name), method)})


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_purpose_its_parameters_and_an_example(name):
    public = getattr(cg, name)
    assert re.match(r"[A-Z].*\.\n\n", public.__doc__)
    assert ">>> " in public.__doc__
    assert re.search(rf"^\.\. auto\w+:: {name}$", REFERENCE, re.MULTILINE), "Add it to docs/api.md."
    if inspect.isfunction(public):
        assert "Returns\n" in public.__doc__
    if hasattr(public, "fit"):
        assert section(public, "Attributes")
    # Users raise no error and build no Result themselves.
    if name not in ("CortigraspError", "CortigraspWarning", "Result"):
        described = section(public, "Parameters") | section(public, "Attributes")
        assert not undocumented_parameters(public, described)


@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in PUBLIC for method in public_methods(name)]
)
def test_a_public_method_describes_its_parameters(name, method):
    member = getattr(getattr(cg, name), method)
    assert inspect.getdoc(member)
    if callable(member):
        assert not undocumented_parameters(member, section(member, "Parameters"))


def test_editors_can_follow_the_lazy_imports():
    """Type checkers need `py.typed`, and take from a stub only what it imports as `name as name`."""
    assert (PACKAGE / "py.typed").exists()
    for stub in PACKAGE.rglob("__init__.pyi"):
        for line in ast.parse(stub.read_text()).body:
            assert all(name.asname == name.name for name in line.names), stub


def test_help_leads_with_our_own_text():
    first_screen = pydoc.render_doc(cg.WienerFilter, renderer=pydoc.plaintext).splitlines()[:25]
    assert any(cg.WienerFilter.__doc__.splitlines()[0] in line for line in first_screen)
    assert any("n_lags : int" in line for line in first_screen)


@pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_a_module_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in doctest.DocTestFinder().find(import_module(module)):
        if docstring.name.removeprefix(f"{module}.").split(".")[0] in PUBLIC:
            docstring.globs.clear()  # a user who copies it has none of the module's imports
        runner.run(docstring)
    assert runner.tries > 0
    assert runner.failures == 0
