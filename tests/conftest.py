import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    os.environ.update(XDG_CACHE_HOME=str(folder), CORTIGRASP_CACHE=str(folder / "cortigrasp"))


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party recordings (data/) and format samples (formats/)."""
    folder = os.environ.get("CORTIGRASP_TEST_DATA")
    if not folder:
        pytest.skip("CORTIGRASP_TEST_DATA does not name the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def browser():
    """Chromium, with no traffic of its own."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("chromium is not on PATH")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    with sync_playwright() as playwright:
        options = ["--no-first-run", *(f"--disable-{name}" for name in quiet)]
        with playwright.chromium.launch(executable_path=chromium, args=options) as launched:
            yield launched


@pytest.fixture
def cli(capsys):
    """Run a command in this process; returns (exit status, stdout, stderr)."""
    from cortigrasp.cli._main import main

    def run(*words):
        status = main([str(word) for word in words])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """Run a study once for each set of settings; returns (its folder, its metrics)."""
    from cortigrasp.cli._main import main

    done = {}

    def run(*settings):
        if settings not in done:
            out = tmp_path_factory.mktemp("run")
            assert main(["run", *settings, f"out={out}"]) == 0
            done[settings] = out, json.loads((out / "metrics.json").read_text())
        return done[settings]

    return run
