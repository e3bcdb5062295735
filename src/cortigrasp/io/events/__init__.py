"""One model of events for every format: where their onsets and labels come from, and on which clock."""
