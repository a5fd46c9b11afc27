"""Running a method: the compiled loop, and the host code that watches it."""
