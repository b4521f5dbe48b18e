"""LlamaIndex's FAISS store, keeping one bit a dimension."""

import tempfile

from _data import docstrings
from _minilm import D, embed
from llama_index.core import StorageContext, VectorStoreIndex, load_index_from_storage
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.schema import TextNode

import signfull_faiss as sf
from signfull_faiss.integrations.llama_index import SignFullVectorStore


class MiniLM(BaseEmbedding):
    def _get_text_embedding(self, text):
        return embed([text])[0].tolist()

    _get_query_embedding = _get_text_embedding

    async def _aget_query_embedding(self, query):
        return self._get_query_embedding(query)


nodes = [TextNode(id_=name, text=text) for name, text in docstrings("shutil.py").items()]
context = StorageContext.from_defaults(vector_store=SignFullVectorStore(sf.SignFullIndex(D)))
VectorStoreIndex(nodes, storage_context=context, embed_model=MiniLM())

with tempfile.TemporaryDirectory() as folder:
    context.persist(folder)
    store = SignFullVectorStore.from_persist_dir(folder)
    context = StorageContext.from_defaults(vector_store=store, persist_dir=folder)

retriever = load_index_from_storage(context, embed_model=MiniLM()).as_retriever()
for found in retriever.retrieve("free disk space"):
    print(f"{found.score:.2f}  {found.node_id}")
