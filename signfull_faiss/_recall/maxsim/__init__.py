"""The recall of a multi-vector index, against exact MaxSim."""
