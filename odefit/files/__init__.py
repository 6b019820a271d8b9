"""Reading and writing files within the limits: whole ones, packed ones, XML and JSON."""
