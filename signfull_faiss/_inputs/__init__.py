"""What callers pass in: its conversion, its checks, and the metrics."""
