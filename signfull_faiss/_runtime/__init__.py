"""What every other folder uses: arrays, threads, locks, durable writes and progress bars."""
