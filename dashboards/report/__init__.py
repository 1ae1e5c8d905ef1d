"""The printable report on one recording or one resident."""
