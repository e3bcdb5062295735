"""From settings to what every task starts with: channels, features, targets and trials."""
