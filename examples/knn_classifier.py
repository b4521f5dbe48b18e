"""Classify digits with scikit-learn's kNN, from the signs of the training rows."""

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from signfull_faiss.integrations.sklearn import SignFullTransformer

x_train, x_test, y_train, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
models = {
    "exact": KNeighborsClassifier(5, metric="cosine"),
    "signs": make_pipeline(
        SignFullTransformer(5, nbits=128, center=True),
        KNeighborsClassifier(5, metric="precomputed"),
    ),
}
for name, model in models.items():
    print(f"{name} accuracy {model.fit(x_train, y_train).score(x_test, y_test):.3f}")
