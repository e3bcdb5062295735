path: null  # see docs/formats.md
