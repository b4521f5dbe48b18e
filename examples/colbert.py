"""Late interaction with ColBERTv2 over Python's docstrings. It needs the `pylate` extra."""

import numpy as np
from _data import docstrings
from pylate import models

import signfull_faiss as sf

names, texts = zip(*docstrings("[r-z]*.py").items(), strict=True)
model = models.ColBERT("colbert-ir/colbertv2.0")
documents = model.encode(list(texts), is_query=False)  # an array (tokens, 128) for each text

index = sf.MultiVectorIndex(128)
index.add_with_ids(documents, names)
print(index, f"It has {sum(map(len, documents)):,} vectors.", sep="\n")

questions = ["remove a folder and everything in it", "how much space is left on the disk?"]
D, I = index.search(model.encode(questions, is_query=True), 3)
for question, scores, found in zip(questions, np.round(D, 1), index.text_ids(I), strict=True):
    print(
        question,
        *(f"  {score!s}  {name}" for score, name in zip(scores, found, strict=True)),
        sep="\n",
    )
