"""Time stamps, and signals and events moved from one clock to another."""
