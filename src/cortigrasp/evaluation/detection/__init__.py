"""Scoring detected events against true ones, and tuning the trigger that makes them."""
