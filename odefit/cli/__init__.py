"""The command line. The numerical stack is imported only once a command runs."""
