"""What every kind of index shares. Each kind implements three interfaces:

    Store    _storage/store.py   holds the rows
    Engine   engine.py           codes and searches them
    State    state.py            is the whole index at one moment, and prepares each change

coded.py is the base of the kinds that a codec makes, and exact.py has the store and the engine that
keep the vectors themselves. `_index/handle.py` tells how a change is published.
"""
