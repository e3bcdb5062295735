"""Front ends: the fixed stages that turn raw samples into features."""
