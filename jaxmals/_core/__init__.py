"""Private building blocks that know nothing of systems: records, checks, linear algebra, random numbers."""
