"""What `sleepward cluster run`, `copy` and `move-in` do."""
