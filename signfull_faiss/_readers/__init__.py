"""Vectors from the files that people keep them in.

Every record becomes a vector, or else an error that names its file and line. A file that could be
read in two ways is refused. `formats.read` reads one file, and `dataset.read` several as one.
"""
