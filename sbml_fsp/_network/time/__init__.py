"""How a network's parameters and rates change with time, and where they jump."""
