"""Documents of many vectors, as tokens or as chunks. A document's score is MaxSim.

That is the sum, over the query's vectors, of each one's best product with any of the document's.
"""
