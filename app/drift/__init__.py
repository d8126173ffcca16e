"""Whether new rows still look like a model's training rows. docs/drift.md has the method."""
