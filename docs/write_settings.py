"""Write the schema's table of settings to the end of config.md."""

from pathlib import Path

from cortigrasp.settings.run import HEADING, reference_tables

page = Path(__file__).with_name("config.md")
introduction = page.read_text(encoding="utf-8").partition(HEADING)[0]
page.write_text(introduction + reference_tables(), encoding="utf-8")
