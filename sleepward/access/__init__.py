"""Accounts, passwords, sessions and the throttle on guessing. No HTTP here."""
