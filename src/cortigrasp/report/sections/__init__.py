"""Parts of a report that several tasks share, or that a setting turns on."""
