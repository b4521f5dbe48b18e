"""A LangChain store that is on disk as soon as it is written."""

import tempfile

from _data import docstrings
from _minilm import embed
from langchain_core.embeddings import Embeddings

from signfull_faiss.integrations.langchain import SignFullStore


class MiniLM(Embeddings):
    def embed_documents(self, texts):
        return embed(texts).tolist()

    def embed_query(self, text):
        return embed([text])[0].tolist()


texts = docstrings("shutil.py")
with tempfile.TemporaryDirectory() as folder:
    store = SignFullStore(MiniLM(), folder)
    store.add_texts(texts.values(), ids=list(texts))
    store.delete(["shutil.move"])
    store.close()

    store = SignFullStore(MiniLM(), folder)
    for document, score in store.similarity_search_with_relevance_scores("free disk space", k=2):
        print(f"{score:.2f}  {document.id}")
    print("varied:", [d.id for d in store.max_marginal_relevance_search("copy a file", k=3)])
    store.close()
