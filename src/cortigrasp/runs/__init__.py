"""From a config, through the chain, to a run folder."""
