"""Export, streams, hands and the closed-loop protocol."""
