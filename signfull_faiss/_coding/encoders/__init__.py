"""Encoders turn vectors into signs. A new encoder is a file and a name here."""

from signfull_faiss._coding.encoders.adopted import Adopted
from signfull_faiss._coding.encoders.base import Encoder
from signfull_faiss._coding.encoders.gaussian import Gaussian
from signfull_faiss._coding.encoders.learned import Learned
from signfull_faiss._coding.encoders.orthogonal import Orthogonal

PUBLIC_ENCODERS = ("orthogonal", "gaussian", "learned")
ENCODERS: dict[str, type[Encoder]] = {
    kind.name: kind for kind in (Orthogonal, Gaussian, Learned, Adopted)
}
