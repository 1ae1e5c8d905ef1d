"""What every part of the service shares: transactions, the clock, health and tasks."""
