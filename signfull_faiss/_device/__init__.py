"""Search inside XLA, over codes that stay on JAX's devices.

A search of every row unpacks one tile of signs at a time for the matrix unit, to bfloat16 unless
the device is a CPU. A running top-k keeps the best groups of rows, and those are scored again as
`SignFullIndex` would score them. Tiles are sized from the device's memory and the batch.

With `nprobe`, one program routes each query, scans those lists with five bits of each value of the
query, and refines the store's default number of candidates. See lists.py.

An estimate for a billion vectors, which has not been run: at 384 bits and three bytes of scalars
they take 51 GB, or 6.4 GB on each of eight devices. Each process also holds its own shard on the
host while it copies it, and 8 bytes a vector for custom ids. A query costs 2 x 384 operations a
vector, twice over for the two bfloat16 halves of its projection, which is 1.5 TFLOP. Eight devices
that each sustain 100 TFLOP/s would answer about 500 queries a second in large batches. A single
query reads all 51 GB, which takes at least 6 ms at 1 TB/s a device. These figures leave out the
unpacking and the top-k, so they are upper bounds on speed.
"""
