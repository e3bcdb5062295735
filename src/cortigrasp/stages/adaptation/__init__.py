"""Following the level and the gain of features as they drift, causally and without labels."""
