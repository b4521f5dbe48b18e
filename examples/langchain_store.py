"""LangChain's FAISS store, keeping one bit a dimension."""

import tempfile

from _data import docstrings
from _minilm import embed
from langchain_core.embeddings import Embeddings

from signfull_faiss.integrations.langchain import SignFullVectorStore


class MiniLM(Embeddings):
    def embed_documents(self, texts):
        return embed(texts).tolist()

    def embed_query(self, text):
        return embed([text])[0].tolist()


texts = docstrings("shutil.py")
store = SignFullVectorStore.from_texts(list(texts.values()), MiniLM(), ids=list(texts))
store.delete(["shutil.move"])

with tempfile.TemporaryDirectory() as folder:
    store.save_local(folder)
    store = SignFullVectorStore.load_local(folder, MiniLM(), allow_dangerous_deserialization=True)

for document, relevance in store.similarity_search_with_relevance_scores("free disk space", k=2):
    print(f"{relevance:.2f}  {document.id}")
print("varied:", [d.id for d in store.max_marginal_relevance_search("copy a file", k=3)])
