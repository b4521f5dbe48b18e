"""The steps of a query: fetch candidates, score them, keep the best or those within a threshold."""
