import ast
from importlib import import_module
from pathlib import Path

import pytest

import cortigrasp

PACKAGES = sorted(stub.parent for stub in Path(cortigrasp.__file__).parent.glob("*/__init__.pyi"))


@pytest.mark.parametrize("folder", PACKAGES, ids=lambda folder: folder.name)
def test_every_exported_name_exists_and_no_folder_hides_it(folder):
    package = import_module(f"cortigrasp.{folder.name}")
    for line in ast.parse((folder / "__init__.pyi").read_text()).body:
        home = import_module(f"{package.__name__}.{line.module}")
        for name in line.names:
            assert not (folder / name.name).is_dir()
            assert getattr(package, name.name) is getattr(home, name.name)
