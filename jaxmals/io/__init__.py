"""Files: rollouts as laboratories log them, and saved records. docs/files.md describes the formats."""
