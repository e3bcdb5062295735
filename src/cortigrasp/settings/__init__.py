"""Every setting's type, default, rule and meaning."""
