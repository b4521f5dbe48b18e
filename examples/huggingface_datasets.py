"""A SignFullIndex as the FAISS index of a Hugging Face dataset. It needs no adapter."""

from _data import docstrings
from _minilm import D, embed
from datasets import Dataset

import signfull_faiss as sf

texts = docstrings("shutil.py")
table = Dataset.from_dict({"name": list(texts), "vector": embed(list(texts.values()))})
table.add_faiss_index("vector", custom_index=sf.SignFullIndex(D))

scores, rows = table.get_nearest_examples("vector", embed(["free disk space"])[0], k=2)
for score, name in zip(scores, rows["name"], strict=True):
    print(f"{score:.2f}  {name}")
