"""The only code that calls f."""
