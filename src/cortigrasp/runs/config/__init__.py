"""Settings composed by Hydra from `conf/` and the command line."""
