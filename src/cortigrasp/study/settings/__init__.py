"""Every setting's type, default, rule and meaning, each stated once."""
