"""What a change can do to a pattern's matches, and the ordinary searches that find out."""
