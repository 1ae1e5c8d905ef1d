class BrokerError(Exception):
    """The broker is gone, does not answer, or says that it cannot do its work."""
