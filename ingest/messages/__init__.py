"""The messages that devices publish, and their validation."""
