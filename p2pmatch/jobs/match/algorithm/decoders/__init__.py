"""From beliefs to matches (D-SPACE 3.1.3)."""
