"""Enrolment, device assignments, corrections and imported history."""
