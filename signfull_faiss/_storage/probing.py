"""Where format 4's pickles look for `Tuned`. They only need its values, in order."""


class Tuned(tuple):
    def __new__(cls, *values: float) -> "Tuned":
        return super().__new__(cls, values)
