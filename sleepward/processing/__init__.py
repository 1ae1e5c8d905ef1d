"""A batch of messages becomes stored states, in one transaction."""
