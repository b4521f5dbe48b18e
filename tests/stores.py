"""The three document stores behind one interface. Each is skipped without its framework."""

import pytest


class LangChain:
    def __init__(self, path=None):
        pytest.importorskip("langchain_core")
        from signfull_faiss.integrations.langchain import SignFullStore

        self.store = SignFullStore(None, path)

    def add(self, ids, texts, metadatas, vectors):
        self.store.add_embeddings(zip(texts, vectors, strict=True), metadatas, ids)

    def delete(self, ids):
        self.store.delete(ids)

    def delete_where(self, filter):
        self.store.delete(filter=filter)

    def listed(self, filter=None):
        return [document.id for document in self.store.get(filter)]

    def search(self, vector, k, filter=None, **options):
        found = self.store.similarity_search_by_vector(vector, k, filter, **options)
        return [document.id for document in found]

    def comparison(self, field, operator, value):
        names = {"==": "$eq", "!=": "$ne", "<": "$lt", ">=": "$gte", "in": "$in", "not in": "$nin"}
        return {field: {names[operator]: value}}

    def joined(self, word, parts):
        return {f"${word}": parts[0] if word == "not" else parts}


class LlamaIndex:
    def __init__(self, path=None):
        pytest.importorskip("llama_index.core")
        from signfull_faiss.integrations.llama_index import SignFullStore

        self.store = SignFullStore(path)

    def add(self, ids, texts, metadatas, vectors):
        from llama_index.core.schema import TextNode

        parts = zip(ids, texts, metadatas, vectors.tolist(), strict=True)
        self.store.add([TextNode(id_=i, text=t, metadata=m, embedding=x) for i, t, m, x in parts])

    def delete(self, ids):
        self.store.delete_nodes(ids)

    def delete_where(self, filter):
        self.store.delete_nodes(filters=filter)

    def listed(self, filter=None):
        return [node.node_id for node in self.store.get(filter)]

    def search(self, vector, k, filter=None, **options):
        from llama_index.core.vector_stores import VectorStoreQuery

        return self.store.query(VectorStoreQuery(vector.tolist(), k, filters=filter), **options).ids

    def comparison(self, field, operator, value):
        """Pydantic would let only a few types of value through."""
        from llama_index.core.vector_stores import MetadataFilter

        operator = operator.replace("not in", "nin")
        one = MetadataFilter.model_construct(key=field, operator=operator, value=value)
        return self.joined("and", [one])

    def joined(self, word, parts):
        from llama_index.core.vector_stores import MetadataFilters

        return MetadataFilters(filters=parts, condition=word)


class Haystack:
    def __init__(self, path=None):
        pytest.importorskip("haystack")
        from signfull_faiss.integrations.haystack import SignFullDocumentStore

        self.store = SignFullDocumentStore(path)

    def add(self, ids, texts, metadatas, vectors):
        from haystack import Document
        from haystack.document_stores.types import DuplicatePolicy

        parts = zip(ids, texts, metadatas, vectors.tolist(), strict=True)
        documents = [Document(id=i, content=t, meta=m, embedding=x) for i, t, m, x in parts]
        self.store.write_documents(documents, DuplicatePolicy.OVERWRITE)

    def delete(self, ids):
        self.store.delete_documents(ids)

    def delete_where(self, filter):
        self.store.delete_by_filter(filter)

    def listed(self, filter=None):
        return [document.id for document in self.store.filter_documents(filter)]

    def search(self, vector, k, filter=None, **options):
        from signfull_faiss.integrations.haystack import SignFullEmbeddingRetriever

        retriever = SignFullEmbeddingRetriever(self.store, filter, top_k=k, **options)
        return [document.id for document in retriever.run(vector.tolist())["documents"]]

    def comparison(self, field, operator, value):
        return {"field": f"meta.{field}", "operator": operator, "value": value}

    def joined(self, word, parts):
        return {"operator": word.upper(), "conditions": parts}


each_store = pytest.mark.parametrize("kind", [LangChain, LlamaIndex, Haystack])
