"""The stages that a recording goes through. Each reports what it noticed as a warning."""
