"""Tables: reading and checking."""
