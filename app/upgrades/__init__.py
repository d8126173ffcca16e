"""Turns what any earlier release stored into today's form. No other code knows of those."""
