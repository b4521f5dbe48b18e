"""A LlamaIndex store that is on disk as soon as it is written."""

import tempfile

from _data import docstrings
from _minilm import embed
from llama_index.core import VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.schema import TextNode

from signfull_faiss.integrations.llama_index import SignFullStore


class MiniLM(BaseEmbedding):
    def _get_text_embedding(self, text):
        return embed([text])[0].tolist()

    _get_query_embedding = _get_text_embedding

    async def _aget_query_embedding(self, query):
        return self._get_query_embedding(query)


nodes = [TextNode(id_=name, text=text) for name, text in docstrings("shutil.py").items()]
with tempfile.TemporaryDirectory() as folder:
    store = SignFullStore(folder)
    VectorStoreIndex.from_vector_store(store, MiniLM()).insert_nodes(nodes)
    store.close()

    store = SignFullStore(folder)
    retriever = VectorStoreIndex.from_vector_store(store, MiniLM()).as_retriever()
    for found in retriever.retrieve("free disk space"):
        print(f"{found.score:.2f}  {found.node_id}")
    store.close()
