"""Run the tutorial's commands, and make its pictures from what they write. It needs chromium.

python docs/draw_pictures.py EMPTY_FOLDER
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from cortigrasp.cli._main import main

DOCS = Path(__file__).resolve().parent
WIDTH = 1100
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def run_tutorial():
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for line in block.splitlines():
            if main(shlex.split(line)[1:]) != 0:
                sys.exit(f"This failed: {line}")


def top_of_report(browser, report, last):
    """Return a picture of a report, from its top down to the element that `last` selects."""
    page = browser.new_page(offline=True, viewport={"width": WIDTH, "height": 1400})
    page.goto(Path(report).resolve().as_uri())
    box = page.locator(last).first.bounding_box()
    clip = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + 6}
    return io.BytesIO(page.screenshot(clip=clip))


def keep(picture, name):
    """Store it with a palette, which makes it much smaller."""
    Image.open(picture).convert("RGB").quantize(256).save(DOCS / "pictures" / name, optimize=True)


def draw():
    keep("runs/first/figures/time_course.png", "time_course.png")
    keep("runs/first/figures/erd_heads.png", "erd_heads.png")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        keep(top_of_report(browser, "runs/first/report.html", "#table-scores"), "verdict.png")
        keep(top_of_report(browser, "runs/channels/comparison/report.html", "table"), "comparison.png")


if __name__ == "__main__":
    if not shutil.which("chromium"):
        sys.exit("Install chromium first.")
    with contextlib.chdir(sys.argv[1]):
        run_tutorial()
        draw()
