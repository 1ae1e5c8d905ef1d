"""Chooses and starts the broker, and checks its logins against the journal."""
