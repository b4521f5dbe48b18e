"""all-MiniLM-L6-v2 through its ONNX export, a 90 MB download from Hugging Face."""

import functools

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Padding, Tokenizer, Truncation

REPOSITORY = "Xenova/all-MiniLM-L6-v2"
D = 384


@functools.cache
def _model(most_tokens):
    tokenizer = Tokenizer.from_file(hf_hub_download(REPOSITORY, "tokenizer.json"))
    tokenizer.truncation, tokenizer.padding = Truncation(max_length=most_tokens), Padding()
    session = onnxruntime.InferenceSession(hf_hub_download(REPOSITORY, "onnx/model.onnx"))
    return tokenizer.compile(), session


def embed(texts, most_tokens=32):
    """Unit vectors (n, 384): the mean of each text's token vectors."""
    tokenizer, session = _model(most_tokens)
    sums = []
    for start in range(0, len(texts), 64):
        batch = tokenizer.encode_batch(texts[start : start + 64])
        ids, mask = np.int64([t.ids for t in batch]), np.int64([t.attention_mask for t in batch])
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        sums.append(np.einsum("ntd,nt->nd", session.run(None, inputs)[0], np.float32(mask)))
    x = np.concatenate(sums)
    return x / np.linalg.norm(x, axis=1, keepdims=True)
