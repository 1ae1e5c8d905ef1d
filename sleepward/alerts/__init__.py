"""The alert lifecycle, and the notices that go into the outbox."""
