"""Vectors from the files that people keep them in.

Every record becomes a vector, or else an error that names its file and line.

- A vector in a cell may be a list, text like [0.5, 2], base64 of float32, or a Spark ML vector,
  dense or sparse.
- Text may be compressed, and in UTF-8, UTF-16 or Windows-1252. A byte-order mark is skipped, and
  CSV may use semicolons with decimal commas.
- A line that starts with # is a comment only if it cannot be a record.
- A file is refused if a quote spans lines that look like records, or if several columns could be
  the vectors.
- In JSON, the vector may lie at any depth. An embedding service's reply gives one vector for each
  input. Its `custom_id` is the id, or a:0, a:1 and so on if the request `a` had several inputs.
- In a folder, empty files, names that start with . or _, READMEs, licences and Hugging Face's
  metadata are left out.
"""
